import { createCache } from 'freshloader'
import { postgresChanges, undeclaredTables } from 'freshloader/postgres'
import pg from 'pg'
import { expect, onTestFinished, test } from 'vitest'
import { connect, type Sql } from '../../example-server/database/connect.js'
import { seed } from '../../example-server/database/seed.js'
import { type Definitions, defineLoaders } from '../../example-server/loaders.js'
import { startPostgres } from '../../services/postgres.js'

const SAMPLES = {
  countries: { id: 'all' },
  country: { id: 'IS' },
  region: { id: 'IS-1' },
  regionsByCountry: { id: 'IS' },
  airport: { id: 'BIRK' },
  airportsByRegion: { id: 'IS-1', args: { type: 'MEDIUM', limit: 1 } },
  airportCount: { id: 'IS' },
} as const satisfies Record<keyof Definitions, object>

/** `rewrite` changes the loaders' SQL. */
async function undeclared(rewrite = (text: string) => text) {
  const postgres = await startPostgres()
  onTestFinished(() => postgres.stop())
  const db = await connect(postgres.url)
  const pool = new pg.Pool({ connectionString: postgres.url }).on('error', () => {})
  const sql: Sql = { query: (text, parameters) => db.query(rewrite(text), parameters) }
  const loaders = defineLoaders(sql)
  const cache = createCache({ loaders, changes: postgresChanges(pool, { install: true }) })
  onTestFinished(async () => {
    await cache.close()
    await Promise.all([pool.end(), db.close()])
  })
  await seed(db)
  await cache.sync()
  expect(Object.keys(SAMPLES)).toEqual(Object.keys(loaders))
  return undeclaredTables(cache, pool, SAMPLES)
}

test('each loader names every table that it reads', async () => {
  expect(await undeclared()).toEqual([])
})

test('a forgotten join would be found', async () => {
  const joined = (text: string) =>
    text.replace('airports where ident', 'airports join regions on code = region_code where ident')
  expect(await undeclared(joined)).toEqual([{ loader: 'airport', table: 'regions' }])
})
