import { PGlite } from '@electric-sql/pglite'
import { afterAll, beforeAll, beforeEach, describe, expect, test, vi } from 'vitest'
import { connect } from '../../example-server/database/connect.js'
import { startServer } from '../../example-server/server.js'
import { EVERYTHING, identsIn, nameOf, post, rename, run, socketTo, subscribed, watch } from './client.js'

// The server runs in this process, so that the test can see what reaches the database, and write to it.
const spy = vi.spyOn(PGlite.prototype, 'query')
/** The parameters of each statement on the example's tables, which leaves out the cache's checks. */
const statements = () =>
  spy.mock.calls.filter(([text]) => !text.includes('freshloader_changes')).map(([, parameters]) => parameters)
let db: Awaited<ReturnType<typeof connect>>
let server: Awaited<ReturnType<typeof startServer>>
let url: string

beforeAll(async () => {
  db = await connect()
  server = await startServer({ db, port: 0 })
  url = server.url
}, 180_000)

afterAll(async () => {
  await server?.stop()
  await db?.close()
})

beforeEach(() => void spy.mockClear())

describe('the SQL count', () => {
  test('is what reached the database: 3 cold, 0 warm', async () => {
    expect((await run(url, EVERYTHING)).sql).toBe(3)
    expect(statements()).toHaveLength(3)
    expect((await run(url, EVERYTHING)).sql).toBe(0)
    expect(statements()).toHaveLength(3)
  })

  test('adds up over concurrent requests, and charges none to a warm one', async () => {
    const query = (limit: number) => `{ countries { regions { airports(limit: ${limit}) { ident } } } }`
    await run(url, EVERYTHING)
    spy.mockClear()
    const [warm, ...cold] = await Promise.all(
      [EVERYTHING, ...[1, 1, 1, 2, 2, 3].map(query)].map((operation) => run(url, operation)),
    )
    expect(warm?.sql).toBe(0)
    expect(cold.reduce((sum, { sql }) => sum + sql, 0)).toBe(3)
    expect(statements()).toHaveLength(3)
  })

  test('includes what the derived loader reads, and not its own work', async () => {
    await db.query("update countries set name = name where code = 'IS'")
    await db.query("update regions set name = name where code = 'IS-1'")
    await db.query("update airports set name = name where ident = 'BIRK'")
    const count = () => run(url, '{ country(code: "IS") { airportCount } }')
    spy.mockClear()
    expect((await count()).sql).toBe(3)
    expect((await count()).sql).toBe(0)
    expect(statements()).toHaveLength(3)
  })

  test('includes the writes of a mutation, also one that fails', async () => {
    const close = (ident: string) =>
      `mutation { closeAirport(ident: "${ident}") { region { country { name } } } }`
    expect((await run(url, close('NZAA'))).sql).toBe(3)
    expect((await post(url, close('NONE'))).sql).toBe(1)
    expect(statements()).toHaveLength(4)
  })

  test('is in responses over the socket too', async () => {
    const ask = async () =>
      (await socketTo(url).iterate({ query: '{ airport(ident: "RJTT") { name } }' }).next()).value
    expect((await ask()).extensions).toEqual({ sqlStatements: 1 })
    expect((await ask()).extensions).toEqual({ sqlStatements: 0 })
    expect(statements()).toHaveLength(1)
  })
})

test('the SQL count of subscribers is for each event, and they share its statement', async () => {
  const query = 'subscription { airportChanged { airport { name } } }'
  const client = socketTo(url)
  const streams = [client.iterate({ query }), client.iterate({ query })]
  await subscribed(client)
  for (const name of ['One', 'Two']) {
    await db.query("update airports set name = $1 where ident = 'EGLL'", [name])
    const steps = await Promise.all(streams.map((stream) => stream.next()))
    expect(steps.map(({ value }) => value.extensions.sqlStatements).sort()).toEqual([0, 1])
  }
})

describe('queries', () => {
  test('cache each combination of arguments apart', async () => {
    expect((await identsIn(url, 'IS-6')).idents).toEqual(['BIAR', 'BIHU', 'BISI'])
    expect(await identsIn(url, 'IS-6', '(type: LARGE)')).toEqual({ idents: [], sql: 1 })
    expect(await identsIn(url, 'IS-6', '(type: MEDIUM, limit: 2)')).toEqual({
      idents: ['BIAR', 'BIHU'],
      sql: 1,
    })
    expect(await identsIn(url, 'IS-6', '(limit: 2, type: MEDIUM)')).toEqual({
      idents: ['BIAR', 'BIHU'],
      sql: 0,
    })
    expect((await identsIn(url, 'IS-6', '(limit: 0)')).idents).toEqual([])
    expect((await identsIn(url, 'IS-6', '(type: null, limit: null)')).sql).toBe(0)
  })

  test('follow back references', async () => {
    const { data } = await run(url, '{ airport(ident: "BIKF") { type region { code country { name } } } }')
    expect(data.airport).toEqual({ type: 'LARGE', region: { code: 'IS-2', country: { name: 'Iceland' } } })
  })
})

describe('mutations', () => {
  test('a rename reaches the airport and its lists, and nothing else', async () => {
    const { received } = await watch(url)
    await Promise.all([run(url, EVERYTHING), nameOf(url, 'BIEG'), identsIn(url, 'IS-4')])
    const name = `O'Hara's "$1"; drop table airports`
    expect((await rename(url, 'BIEG', name)).data.renameAirport).toEqual({ name })
    expect((await nameOf(url, 'BIEG')).name).toBe(name)
    expect(await received(1)).toMatchObject([{ kind: 'UPDATED', ident: 'BIEG', airport: { name } }])

    spy.mockClear()
    expect(JSON.stringify((await run(url, EVERYTHING)).data)).toContain(JSON.stringify(name))
    expect(statements().map((parameters) => parameters?.[0])).toEqual([['IS-7']])
  })

  test('create, move and close reach the lists that lose and gain the airport', async () => {
    const state = async () => [
      (await nameOf(url, 'TEST')).name,
      (await identsIn(url, 'IS-3')).idents,
      (await identsIn(url, 'IS-5', '(type: SMALL)')).idents,
      (await identsIn(url, 'IS-5', '(type: CLOSED)')).idents,
    ]
    expect(await state()).toEqual([undefined, [], [], []])
    await run(url, 'mutation { createAirport(ident: "TEST", name: "One", region: "IS-3") { name } }')
    expect(await state()).toEqual(['One', ['TEST'], [], []])
    await rename(url, 'TEST', 'Two')
    expect(await state()).toEqual(['Two', ['TEST'], [], []])
    await run(url, 'mutation { moveAirport(ident: "TEST", region: "IS-5") { name } }')
    expect(await state()).toEqual(['Two', [], ['TEST'], []])
    await socketTo(url).iterate({ query: 'mutation { closeAirport(ident: "TEST") { name } }' }).next()
    expect(await state()).toEqual(['Two', [], [], ['TEST']])
  })
})

describe('plain SQL', () => {
  test('is seen by the very next request', async () => {
    await Promise.all([nameOf(url, 'BIHN'), nameOf(url, 'BIVM')])
    await db.query("update airports set name = 'Höfn' where ident = 'BIHN'")
    expect(await nameOf(url, 'BIHN')).toEqual({ name: 'Höfn', sql: 1 })
    expect((await nameOf(url, 'BIVM')).sql).toBe(0)
  })

  test('reaches the cache and subscribers', async () => {
    const { received } = await watch(url)
    await Promise.all([nameOf(url, 'BIIS'), identsIn(url, 'IS-4')])
    await db.query("update airports set name = 'Westfjords' where ident = 'BIIS'")
    expect(await received(1)).toMatchObject([{ kind: 'UPDATED', airport: { name: 'Westfjords' } }])

    await db.query("update airports set ident = 'WEST' where ident = 'BIIS'")
    expect((await received(3)).slice(1)).toMatchObject([
      { kind: 'DELETED', ident: 'BIIS', airport: null },
      { kind: 'CREATED', ident: 'WEST', airport: { name: 'Westfjords' } },
    ])
    expect((await identsIn(url, 'IS-4')).idents).toEqual(['WEST'])
  })

  test('on another table reaches the cache', async () => {
    const name = async () => (await run(url, '{ country(code: "NO") { name } }')).data.country.name
    const all = async () => JSON.stringify((await run(url, '{ countries { name } }')).data)
    expect([await name(), await all()]).toEqual(['Norway', expect.stringContaining('Norway')])
    await db.query("update countries set name = 'Norge' where code = 'NO'")
    expect([await name(), await all()]).toEqual(['Norge', expect.stringContaining('Norge')])
  })

  test('in the role of a replica reaches the cache', async ({ onTestFinished }) => {
    await db.query('set session_replication_role = replica')
    onTestFinished(async () => void (await db.query('reset session_replication_role')))
    const country = async () => (await run(url, '{ country(code: "SE") { name } }')).data.country.name
    expect([await country(), (await nameOf(url, 'BIKF')).name]).not.toContain('Replicated')
    await db.query("update airports set name = 'Replicated' where ident = 'BIKF'")
    expect((await nameOf(url, 'BIKF')).name).toBe('Replicated')
    await db.query("update countries set name = 'Replicated' where code = 'SE'")
    expect(await country()).toBe('Replicated')
  })
})

test.each([
  ['mutation { renameAirport(ident: "NONE", name: "A") { name } }', 'There is no airport "NONE"'],
  ['mutation { moveAirport(ident: "NONE", region: "IS-1") { name } }', 'There is no airport "NONE"'],
  ['mutation { moveAirport(ident: "BIRK", region: "XX") { name } }', 'no such region'],
  ['mutation { renameAirport(ident: "BIRK", name: " ") { name } }', 'not blank'],
  ['mutation { createAirport(ident: "BIRK", name: "A", region: "IS-1") { name } }', 'exists already'],
  ['mutation { createAirport(ident: "a b", name: "A", region: "IS-1") { name } }', 'letters, digits'],
  ['{ region(code: "IS-1") { airports(limit: -1) { name } } }', 'must be 0 or more, but is -1'],
  ['{ airport(ident: "\\u0000") { name } }', 'NUL'],
])('bad input gets a clear error: %s', async (operation, message) => {
  expect((await post(url, operation)).errors).toMatchObject([
    { message: expect.stringContaining(message), extensions: { code: 'BAD_USER_INPUT' } },
  ])
})

test.each([
  ['{"query":', 400, 'The body is not valid JSON.'],
  [JSON.stringify({ query: ' '.repeat(200_000) }), 413, 'Payload Too Large'],
])('a bad body gets its status, and no stack trace (%#)', async (body, status, message) => {
  const response = await fetch(url, { method: 'POST', headers: { 'content-type': 'application/json' }, body })
  expect([response.status, await response.json()]).toEqual([status, { errors: [{ message }] }])
})

test.each(['/plain-sql', '/wrong-value'])('%s takes only JSON', async (path) => {
  const response = await fetch(new URL(path, url), { method: 'POST', body: 'text' })
  expect([response.status, statements()]).toEqual([415, []])
})

test('a truncate reaches the cache', async () => {
  expect((await nameOf(url, 'BIKF')).name).toBeDefined()
  await db.query('truncate airports')
  expect((await nameOf(url, 'BIKF')).name).toBeUndefined()
})

test('a port in use is refused', async () => {
  await expect(startServer({ db, port: Number(new URL(url).port) })).rejects.toThrow('EADDRINUSE')
})
