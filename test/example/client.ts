import { type Client, createClient } from 'graphql-ws'
import { expect, onTestFinished } from 'vitest'
import WebSocket from 'ws'

export const EVERYTHING = '{ countries { code regions { code airports { ident name } } } }'
export const PATIENT = { timeout: 30_000 }

export async function post(url: string, query: string, variables?: object) {
  const response = await fetch(url, {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify({ query, variables }),
  })
  const { data, errors, extensions } = JSON.parse(await response.text())
  return { data, errors, sql: extensions?.sqlStatements }
}

/** Like `post`, for an operation that must succeed. */
export async function run(url: string, query: string, variables?: object) {
  const { errors, ...response } = await post(url, query, variables)
  expect(errors).toBeUndefined()
  return response
}

export async function identsIn(url: string, region: string, args = '') {
  const { data, sql } = await run(url, `{ region(code: "${region}") { airports${args} { ident } } }`)
  return { idents: data.region.airports.map((airport: { ident: string }) => airport.ident), sql }
}

export async function nameOf(url: string, ident: string) {
  const { data, sql } = await run(url, 'query ($ident: ID!) { airport(ident: $ident) { name } }', { ident })
  return { name: data.airport?.name, sql }
}

export function rename(url: string, ident: string, name: string) {
  const mutation =
    'mutation ($ident: ID!, $name: String!) { renameAirport(ident: $ident, name: $name) { name } }'
  return run(url, mutation, { ident, name })
}

/** A real graphql-ws client that lasts until the end of the test. */
export function socketTo(url: string) {
  const client = createClient({ url: url.replace('http', 'ws'), webSocketImpl: WebSocket, retryAttempts: 0 })
  onTestFinished(() => client.dispose())
  return client
}

/** The protocol does not acknowledge a subscription, so this waits for queries sent after it. */
export async function subscribed(client: Client) {
  for (let round = 0; round < 2; round++) await client.iterate({ query: '{ __typename }' }).next()
}

interface Change {
  kind: string
  ident: string
  airport: { name: string; type: string; region: { code: string } } | null
}

/** Subscribes to `airportChanged`, and collects what arrives. */
export async function watch(url: string) {
  const client = socketTo(url)
  const changes: Change[] = []
  const errors: unknown[] = []
  client.subscribe<{ airportChanged: Change }>(
    { query: 'subscription { airportChanged { kind ident airport { name type region { code } } } }' },
    {
      next: (result) =>
        result.data && !result.errors ? changes.push(result.data.airportChanged) : errors.push(result),
      error: (error) => errors.push(error),
      complete: () => {},
    },
  )
  await subscribed(client)

  /** Resolves with all changes so far, once there are at least `count`. */
  const received = async (count: number) => {
    await expect.poll(() => changes.length + errors.length, PATIENT).toBeGreaterThanOrEqual(count)
    expect(errors).toEqual([])
    return [...changes]
  }
  return { received }
}
