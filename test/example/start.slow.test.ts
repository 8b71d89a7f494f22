import { afterEach, expect, test } from 'vitest'
import { EVERYTHING, run, watch } from './client.js'
import { killExamples, startExample } from './process.js'

afterEach(killExamples)

test('with nothing set up, the printed request takes 3 statements cold and 0 warm', async () => {
  const { url, output, stop } = await startExample()
  expect(url).toMatch(/^http:\/\/127\.0\.0\.1:[1-9]\d*\/graphql$/)
  const { query } = JSON.parse(/-d '(.*)'/.exec(output.stdout)?.[1] ?? '')
  expect(query).toBe(EVERYTHING)

  const cold = await run(url, query)
  const regions = cold.data.countries.flatMap((country: { regions: unknown[] }) => country.regions)
  const airports = regions.flatMap((region: { airports: unknown[] }) => region.airports)
  expect([cold.data.countries.length, regions.length, airports.length, cold.sql]).toEqual([
    248, 3901, 5210, 3,
  ])
  expect(await run(url, query)).toEqual({ data: cold.data, sql: 0 })

  // Neither a subscriber nor an open page may hold up the exit.
  await watch(url)
  const page = await fetch(new URL('/activity', url))
  page.text().catch(() => {})
  expect(await stop('SIGINT')).toBe(0)
  expect(output.stderr).toBe('')
})

test.each(['http', '-1', '70000'])('PORT=%s is refused', async (PORT) => {
  await expect(startExample({ PORT })).rejects.toThrow(
    /exited with 1:\n.*PORT must be a number from 0 to 65535/,
  )
})
