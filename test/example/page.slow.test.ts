import { existsSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { type Browser, chromium, type Page } from 'playwright-core'
import { afterAll, beforeAll, expect, test } from 'vitest'
import { nameOf, PATIENT, rename } from './client.js'
import { type Example, killExamples, startExample } from './process.js'

const NO_BACKGROUND_TRAFFIC = [
  '--disable-gpu',
  '--disable-quic',
  '--no-first-run',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
]

function findChromium(): string {
  const onPath = (process.env.PATH ?? '')
    .split(delimiter)
    .flatMap((directory) => ['chromium', 'google-chrome'].map((name) => join(directory, name)))
  const found = process.env.CHROME_PATH || onPath.find((path) => existsSync(path))
  if (!found)
    throw new Error('No Chromium was found. Run scripts/install-services.sh --browser, or set CHROME_PATH.')
  return found
}

let example: Example
let browser: Browser

beforeAll(async () => {
  example = await startExample()
  browser = await chromium.launch({ executablePath: findChromium(), args: NO_BACKGROUND_TRAFFIC })
})

afterAll(async () => {
  await browser?.close()
  await killExamples()
})

async function open() {
  const { origin } = new URL(example.url)
  const page = await browser.newPage({ viewport: { width: 1280, height: 780 } })
  const problems: string[] = []
  page.on('pageerror', (error) => problems.push(error.message))
  await page.route(
    (url) => url.origin !== origin,
    (route) => {
      problems.push(`Left the server: ${route.request().url()}`)
      return route.abort()
    },
  )
  await page.goto(origin)
  await textOf(page, '#status').toBe('live')
  return { page, problems }
}

const textOf = (page: Page, selector: string) => expect.poll(() => page.textContent(selector), PATIENT)

async function submit(page: Page, form: string, summary: RegExp) {
  await page.click(`#${form} button`)
  await textOf(page, `#${form} output`).toMatch(summary)
}

test('runs a query, a mutation, plain SQL and a subscription, and shows the cache at work', async () => {
  const { page, problems } = await open()
  await submit(page, 'subscription', /^Listening$/)
  await submit(page, 'query', /^3 SQL statements/)
  await submit(page, 'query', /^0 SQL statements · 1 check /)
  await textOf(page, '#query .result').toContain('Reykjavik Airport')
  await textOf(page, '#sql').toBe('3')
  // The country, its list of regions, and each region's list of airports.
  await textOf(page, '#memory').toBe('11')
  await textOf(page, '#store').toBe('0')

  await submit(page, 'mutation', /^1 SQL statement /)
  await textOf(page, '#subscription .result').toContain('Reykjavík City')
  await textOf(page, '#invalidations').toContain('airportsByRegion')
  await submit(page, 'query', /^1 SQL statement /)
  await submit(page, 'query', /^0 SQL statements/)
  await textOf(page, '#query .result').toContain('Reykjavík City')
  await textOf(page, '#memory').toBe('32')

  await page.click('#plain button')
  await textOf(page, '#plain .result').toMatch(
    /write: Akureyri \D+\nThe SQL wrote: +(Akureyri [\d:.]+)\nThe next request: \1$/,
  )
  expect(await page.inputValue('#statement')).toMatch(/^update airports/)
  await textOf(page, '#subscription output').toBe('Listening · 2 events')
  await textOf(page, '#changes').toBe('2')

  await textOf(page, '#mutation output').toMatch(/not cached: not a query$/)
  await submit(page, 'response', /^1 SQL statement .* response miss$/)
  await submit(page, 'response', /^0 SQL statements .* response hit$/)
  await textOf(page, '#response .result').toMatch(/"airportCount": [1-9]/)
  await textOf(page, '#responses').toBe('1')
  await textOf(page, '#loaders').toContain('airportCount')
  expect(problems).toEqual([])

  if (process.env.UPDATE_SCREENSHOT) {
    const path = fileURLToPath(new URL('../../docs/example.png', import.meta.url))
    await page.screenshot({ path, fullPage: true })
  }
  await submit(page, 'subscription', /^Stopped$/)
})

test('shows the audit catching a wrong value', async () => {
  const { page, problems } = await open()
  await textOf(page, '#stale').toBe('0')
  await page.click('#audit button')
  await textOf(page, '#audit .result').toMatch(/write: Húsavík Airport\nThe next request: Wrong Field/)
  await textOf(page, '#caught').toMatch(/^STALE_ENTRY: Loader "airport": .* at value\.name\./)
  await textOf(page, '#stale').toBe('1')
  expect((await nameOf(example.url, 'BIHU')).name).toBe('Húsavík Airport')
  expect(problems).toEqual([])
})

test('every ready-made operation works', async () => {
  const { page, problems } = await open()
  for (const form of ['query', 'mutation']) {
    const labels = await page.locator(`#${form} option`).allTextContents()
    expect(labels).toHaveLength(4)
    for (const label of labels) {
      await page.selectOption(`#${form} select`, label)
      await submit(page, form, /SQL statement/)
      expect(await page.getAttribute(`#${form}`, 'data-state'), label).not.toBe('failed')
    }
  }
  expect(problems).toEqual([])
})

test('says why a response was not cached', async () => {
  const { page } = await open()
  const outcomes = {
    'Every count': /response miss$/,
    'An error': /not cached: errors$/,
    'Unlisted field': /not cached: unlisted field$/,
  }
  for (const [label, outcome] of Object.entries(outcomes)) {
    await page.selectOption('#response select', label)
    await submit(page, 'response', outcome)
  }
})

test('shows data and errors as text', async () => {
  const { page } = await open()
  const markup = '<b id=markup>bold</b>'
  await submit(page, 'subscription', /^Listening$/)
  await rename(example.url, 'BIKF', markup)
  await textOf(page, '#subscription .result').toContain(markup)
  await submit(page, 'query', /SQL statement/)
  await textOf(page, '#query .result').toContain(markup)
  await page.fill('#mutation textarea', `mutation { closeAirport(ident: "${markup}") { name } }`)
  await submit(page, 'mutation', /SQL statement/)
  await textOf(page, '#mutation .result').toBe(`There is no airport "${markup}".`)
  expect(await page.locator('#markup').count()).toBe(0)
})
