import fc from 'fast-check'
import { graphql } from 'graphql'
import { Redis } from 'ioredis'
import { expect, onTestFinished, test } from 'vitest'
import { connect, type Sql } from '../../example-server/database/connect.js'
import * as sql from '../../example-server/database/queries.js'
import { createSchema } from '../../example-server/schema.js'
import { startServer } from '../../example-server/server.js'
import { startPostgres } from '../../services/postgres.js'
import { startRedis } from '../../services/redis.js'
import { mutations, queries, statements, viewers } from './operations.js'

const SEED = Number(process.env.SEED ?? 1)
const ROUNDS = 6
const STEPS = 150

/** What the resolvers call, with one statement for each read and nothing of freshloader. */
function uncached(db: Sql) {
  const first = (select: (db: Sql, ids: string[]) => Promise<unknown[]>) => ({
    get: async (id: string) => (await select(db, [id]))[0] ?? null,
  })
  const count = `select count(*)::int from airports join regions on code = region_code
    where country_code = $1 and type <> 'CLOSED'`
  return {
    country: first(sql.countriesByCode),
    region: first(sql.regionsByCode),
    airport: first(sql.airportsByIdent),
    regionsByCountry: { get: (id: string) => sql.regionsOfCountries(db, [id]) },
    airportsByRegion: { get: (id: string, filter: object) => sql.airportsOfRegions(db, [id], filter) },
    airportCount: { get: async (id: string) => (await db.query<{ count: number }>(count, [id]))[0]?.count },
  }
}

async function startTwoServers() {
  const [postgres, store] = await Promise.all([startPostgres(), startRedis()])
  const db = await connect(postgres.url)
  const clients = [new Redis(store.url), new Redis(store.url)]
  const servers = await Promise.all(clients.map((redis) => startServer({ db, redis, port: 0 })))
  onTestFinished(async () => {
    await Promise.all(servers.map((server) => server.stop()))
    for (const client of clients) client.disconnect()
    await db.close()
    await Promise.all([postgres.stop(), store.stop()])
  })
  return { db, urls: servers.map((server) => server.url) }
}

async function post(url: string, home: string, operation: object) {
  const headers = { 'content-type': 'application/json', 'x-home-country': home }
  const response = await fetch(url, { method: 'POST', headers, body: JSON.stringify(operation) })
  return JSON.parse(await response.text())
}

/** As text, so that the order of fields counts. How often an error is listed depends on timing. */
const textOf = ({ data, errors = [] }: { data?: unknown; errors?: readonly { message: string }[] }) =>
  JSON.stringify({ data, errors: [...new Set(errors.map((error) => error.message))] })

test('every response of two servers equals that of a server with no cache', async () => {
  const { db, urls } = await startTwoServers()
  const schema = createSchema()
  const seen = { reads: 0, hits: 0, changes: 0 }
  const answers = new Map<string, string>()

  for (let round = 0; round < ROUNDS; round++) {
    const seed = SEED * ROUNDS + round
    const reads = fc.sample(queries, { seed, numRuns: 3 }).flat()
    const operations = fc.oneof(
      { weight: 14, arbitrary: fc.constantFrom(...reads) },
      { weight: 1, arbitrary: fc.oneof(mutations, statements) },
    )
    const steps = fc.tuple(fc.constantFrom(...urls), viewers, operations)

    for (const [url, home, operation] of fc.sample(steps, { seed, numRuns: STEPS, unbiased: true })) {
      if (typeof operation === 'string') {
        await db.query(operation)
        continue
      }
      const response = await post(url, home, operation)
      // Only an invalid operation has no data, and it would compare nothing.
      expect(response, operation.query).toHaveProperty('data')
      if (!('variables' in operation)) continue

      const expected = textOf(
        await graphql({
          schema,
          source: operation.query,
          variableValues: operation.variables as Record<string, unknown>,
          contextValue: { loaders: uncached(db), viewer: { home } },
        }),
      )
      const request = JSON.stringify({ home, operation })
      expect(textOf(response), request).toBe(expected)

      seen.reads++
      if (response.extensions.freshloader.response.cache === 'hit') seen.hits++
      if ((answers.get(request) ?? expected) !== expected) seen.changes++
      answers.set(request, expected)
    }
  }

  expect(seen.hits / seen.reads).toBeGreaterThan(0.3)
  // Writes did change the answers of queries that had been asked before.
  expect(seen.changes).toBeGreaterThan(20)
}, 180_000)
