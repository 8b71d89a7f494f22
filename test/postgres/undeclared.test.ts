import { defineLoader } from 'freshloader'
import { undeclaredTables } from 'freshloader/postgres'
import { expect, test } from 'vitest'
import { blog } from './blog.js'
import { clientAt, newDatabase, poolAt, usePostgres } from './databases.js'

const postgres = usePostgres()

async function setUp() {
  const made = await blog(await newDatabase(postgres()))
  await made.sql(`
    CREATE VIEW bylines AS SELECT posts.id, name FROM posts JOIN users ON users.id = author_id;
    CREATE MATERIALIZED VIEW totals AS SELECT count(*) FROM comments;
    CREATE SCHEMA billing; CREATE TABLE billing."Invoices" (id int)`)
  const running = (statements, options = {}) =>
    defineLoader({
      async batch(ids, { args, scope }) {
        for (const text of [statements, args.more ?? [], scope ?? []].flat()) await made.db.query(text)
        return ids
      },
      tables: { posts: 'id' },
      ...options,
    })
  const find = async (loader, sample = {}) => {
    const cache = await made.server({ own: { ...made.loaders, loader } })
    return (await undeclaredTables(cache, made.db, { loader: { id: 1, ...sample } })).map(
      ({ table }) => table,
    )
  }
  return { ...made, running, find }
}

test('loaders that declare all that they read have nothing to report, even when they are cached', async () => {
  const { db, warm, loaders } = await setUp()
  const samples = Object.fromEntries(Object.keys(loaders).map((name) => [name, { id: 1 }]))
  expect(await undeclaredTables(await warm(), db, samples)).toEqual([])
})

test.each([
  [['SELECT FROM bylines'], ['users']],
  [
    ['SELECT FROM users, comments, posts', 'SELECT FROM friendships'],
    ['comments', 'friendships', 'users'],
  ],
  [['SELECT FROM visits', 'SELECT FROM visits_1'], ['visits']],
  [['SELECT FROM billing."Invoices"'], ['billing.Invoices']],
  [['SELECT FROM totals'], ['totals']],
])('%j reads %j', async (statements, tables) => {
  const { running, find } = await setUp()
  expect(await find(running(statements))).toEqual(tables)
})

test('a dependency covers its loader’s tables', async () => {
  const { running, find } = await setUp()
  expect(await find(running('SELECT FROM bylines, comments', { dependsOn: () => ({ user: 1 }) }))).toEqual([
    'comments',
  ])
})

test('the sample’s arguments and scope reach the fetch', async () => {
  const { running, find } = await setUp()
  const sample = { args: { more: 'SELECT FROM users' }, scope: 'SELECT FROM comments' }
  expect(await find(running([], { scope: () => '' }), sample)).toEqual(['comments', 'users'])
})

test('bad input and a failed fetch are refused, and leave no lock', async () => {
  const { url, db, sql, server, running, find } = await setUp()
  const cache = await server()
  await expect(undeclaredTables(cache, db, { usr: { id: 1 } })).rejects.toThrow('Did you mean "user"')
  await expect(undeclaredTables(cache, db, { user: {} })).rejects.toThrow('Expected an ID')
  for (const single of [await clientAt(url), poolAt(url, { max: 1 })])
    await expect(undeclaredTables(cache, single, {})).rejects.toThrow('room for two connections')
  await expect(find(running('SELECT FROM nowhere'))).rejects.toThrow('"nowhere" does not exist')
  await sql('BEGIN; LOCK users NOWAIT; COMMIT')
})
