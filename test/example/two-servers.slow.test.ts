import pg from 'pg'
import { afterAll, beforeAll, expect, test } from 'vitest'
import { startPostgres } from '../../services/postgres.js'
import { type RedisServer, startRedis } from '../../services/redis.js'
import { EVERYTHING, identsIn, nameOf, PATIENT, rename, run, watch } from './client.js'
import { type Example, killExamples, startExample } from './process.js'

let postgres: Awaited<ReturnType<typeof startPostgres>>
let redis: RedisServer
let sql: pg.Client
let a: Example
let b: Example

const start = (DATABASE_URL = postgres.url) => startExample({ DATABASE_URL, REDIS_URL: redis.url })

beforeAll(async () => {
  postgres = await startPostgres()
  redis = await startRedis()
  sql = new pg.Client(postgres.url)
  await sql.connect()
  // Both find an empty database.
  ;[a, b] = await Promise.all([start(), start()])
})

afterAll(async () => {
  await killExamples()
  await sql?.end()
  await Promise.all([postgres?.stop(), redis?.stop()])
})

test('two servers that start at once seed the database once', async () => {
  const { rows } = await sql.query('select count(*)::int from airports')
  expect(rows).toEqual([{ count: 5210 }])
})

test('what one server fetched, the other gets from Redis', async () => {
  const cold = await run(a.url, EVERYTHING)
  expect(cold.sql).toBe(3)
  expect(await run(a.url, EVERYTHING)).toEqual({ data: cold.data, sql: 0 })

  // Redis is filled after the response, which a busy machine can delay. Each try asks for a new variant.
  let limit = 100
  const counts = async () => {
    const query = `{ countries { regions { airports(limit: ${limit++}) { name } } } }`
    return [(await run(a.url, query)).sql, (await run(b.url, query)).sql]
  }
  await expect.poll(counts, { timeout: 120_000 }).toEqual([1, 0])
})

test('a mutation on one server is seen at once on the other, and unrelated entries are still hits', async () => {
  const { received } = await watch(b.url)
  const unrelated = () => Promise.all([nameOf(b.url, 'BIKF'), identsIn(b.url, 'IS-2')])
  const state = async () => [
    (await nameOf(b.url, 'TEST')).name,
    (await identsIn(b.url, 'IS-3')).idents,
    (await identsIn(b.url, 'IS-5', '(type: SMALL)')).idents,
    (await identsIn(b.url, 'IS-5', '(type: CLOSED)')).idents,
  ]
  await unrelated()
  expect(await state()).toEqual([undefined, [], [], []])

  const steps = [
    ['createAirport(ident: "TEST", name: "One", region: "IS-3")', ['One', ['TEST'], [], []]],
    ['renameAirport(ident: "TEST", name: "Two")', ['Two', ['TEST'], [], []]],
    ['moveAirport(ident: "TEST", region: "IS-5")', ['Two', [], ['TEST'], []]],
    ['closeAirport(ident: "TEST")', ['Two', [], [], ['TEST']]],
  ] as const
  for (const [index, [field, expected]] of steps.entries()) {
    await run(a.url, `mutation { ${field} { name } }`)
    expect(await state()).toEqual(expected)
    await received(index + 1)
  }

  expect(await received(4)).toEqual([
    { kind: 'CREATED', ident: 'TEST', airport: { name: 'One', type: 'SMALL', region: { code: 'IS-3' } } },
    { kind: 'UPDATED', ident: 'TEST', airport: { name: 'Two', type: 'SMALL', region: { code: 'IS-3' } } },
    { kind: 'UPDATED', ident: 'TEST', airport: { name: 'Two', type: 'SMALL', region: { code: 'IS-5' } } },
    { kind: 'UPDATED', ident: 'TEST', airport: { name: 'Two', type: 'CLOSED', region: { code: 'IS-5' } } },
  ])
  expect(await unrelated()).toEqual([
    { name: 'Keflavik International Airport', sql: 0 },
    { idents: ['BIKF'], sql: 0 },
  ])
})

test('plain SQL is seen by the very next request on each server', async () => {
  for (let version = 0; version < 20; version++) {
    await sql.query("update regions set name = $1 where code = 'IS-8'", [`${version}`])
    for (const { url } of version % 2 ? [a, b] : [b, a])
      expect((await run(url, '{ region(code: "IS-8") { name } }')).data.region.name).toBe(`${version}`)
  }
})

test('each committed change arrives once on each server, with a payload at least as new', async () => {
  const watchers = await Promise.all([watch(a.url), watch(b.url)])
  await Promise.all([nameOf(a.url, 'BIRK'), nameOf(b.url, 'BIRK')])
  await sql.query("begin; update airports set name = 'Never' where ident = 'BIRK'; rollback")
  for (let version = 0; version < 20; version++) {
    if (version % 2) await rename(a.url, 'BIRK', `${version}`)
    else await sql.query("update airports set name = $1 where ident = 'BIRK'", [`${version}`])
  }
  // Changes arrive in order, so any repeat would come before this one.
  await sql.query("delete from airports where ident = 'BIVM'")

  for (const { received } of watchers) {
    const changes = await received(21)
    expect(changes.slice(20)).toEqual([{ kind: 'DELETED', ident: 'BIVM', airport: null }])
    for (const [version, { airport }] of changes.slice(0, 20).entries()) {
      expect(Number(airport?.name)).toBeGreaterThanOrEqual(version)
    }
  }
})

test('an update of hundreds of airports reaches the cache, and subscribers in full', async () => {
  const { received } = await watch(b.url)
  await run(b.url, EVERYTHING)
  await sql.query("update airports set name = name || '!' where region_code like 'CA-%'")
  const { rows } = await sql.query("select ident from airports where name like '%!'")
  expect(rows.length).toBeGreaterThan(100)
  const changes = await received(rows.length)
  expect(new Set(changes.map((change) => change.ident))).toEqual(new Set(rows.map((row) => row.ident)))
  expect(changes.filter((change) => !change.airport?.name.endsWith('!'))).toEqual([])
  expect(JSON.stringify((await run(b.url, EVERYTHING)).data).match(/!"/g)).toHaveLength(rows.length)
})

test('a rolling deploy keeps the cache', async () => {
  // Until both servers have it.
  await expect
    .poll(async () => [(await nameOf(a.url, 'EGLL')).sql, (await nameOf(b.url, 'EGLL')).sql], PATIENT)
    .toEqual([0, 0])
  const next = await start()
  expect(await b.stop()).toBe(0)
  b = next
  expect((await nameOf(b.url, 'EGLL')).sql).toBe(0)
})

test('after the database connections were broken, no change is missed and subscribers hear again', async () => {
  const { received } = await watch(b.url)
  await nameOf(b.url, 'BIAR')
  await sql.query(`
    select pg_terminate_backend(pid, 10000) from pg_stat_activity
    where backend_type = 'client backend' and pid <> pg_backend_pid();
    update airports set name = 'Unheard' where ident = 'BIAR'`)
  await expect.poll(async () => (await nameOf(b.url, 'BIAR')).name, PATIENT).toBe('Unheard')

  const listeners = "select from pg_stat_activity where query = 'listen changes' and state = 'idle'"
  await expect.poll(async () => (await sql.query(listeners)).rowCount, PATIENT).toBe(2)
  await sql.query("update airports set name = 'Heard' where ident = 'BIAR'")
  expect((await received(1))[0]).toMatchObject({ ident: 'BIAR', airport: { name: 'Heard' } })
})

test('a restart keeps the data and the cache, and sees what was written while no server ran', async () => {
  await rename(a.url, 'BIHN', 'Kept')
  await Promise.all([nameOf(a.url, 'BIHU'), nameOf(a.url, 'EGLL')])
  expect(await Promise.all([a.stop(), b.stop()])).toEqual([0, 0])
  await sql.query("update airports set name = 'While down' where ident = 'BIHU'")
  a = await start()
  expect((await nameOf(a.url, 'BIHU')).name).toBe('While down')
  expect((await nameOf(a.url, 'BIHN')).name).toBe('Kept')
  expect((await nameOf(a.url, 'EGLL')).sql).toBe(0)
})

test('servers on different databases share nothing through one Redis', async () => {
  const embedded = await start('')
  await rename(a.url, 'BISI', 'Only in PostgreSQL')
  expect((await nameOf(a.url, 'BISI')).name).toBe('Only in PostgreSQL')
  expect(await nameOf(embedded.url, 'BISI')).toEqual({ name: 'Siglufjörður Airport', sql: 1 })
})
