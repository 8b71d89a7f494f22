import { makeExecutableSchema } from '@graphql-tools/schema'
import { defineLoader } from 'freshloader'
import { invalidatingPubSub } from 'freshloader/events'
import { prometheus } from 'freshloader/prometheus'
import { PubSub } from 'graphql-subscriptions'
import { Registry } from 'prom-client'
import { describe, expect, test } from 'vitest'
import { apollo, servers, socket } from '../graphql/servers.js'
import { flush } from '../support/clock.js'
import { gate } from '../support/gate.js'
import { read } from '../support/local.js'
import { until } from '../support/until.js'
import { blog } from './blog.js'
import { newDatabase, poolAt, usePostgres } from './databases.js'

const postgres = usePostgres()
const rename = (name) => `UPDATE users SET name = '${name}' WHERE id = 1`
const nameOn = async (cache) => (await read(cache, 'user', 1)).name

/** A warm server whose checks can be counted, held after their query, or failed. */
async function setUp(options = {}) {
  const made = await blog(await newDatabase(postgres()))
  const line = { checks: 0, isDown: false, held: undefined }
  const query = async (text, values) => {
    const isCheck = text.includes('.read(')
    if (isCheck) line.checks++
    if (line.isDown) throw new Error('down')
    const result = await made.db.query(text, values)
    if (isCheck) await line.held?.pass()
    return result
  }
  const cache = await made.warm({ db: { query }, ...options })
  line.checks = 0
  return { ...made, cache, line }
}

test('waiting requests share a check, but not one that has been sent', async () => {
  const { cache, sql, line } = await setUp()
  const held = gate()
  line.held = held
  const early = nameOn(cache)
  await held.reached
  await sql(rename('new'))
  const late = Promise.all(Array.from({ length: 20 }, () => nameOn(cache)))
  held.open()
  await early
  expect([await late, line.checks]).toEqual([Array(20).fill('new'), 2])
})

test('a fetch that a commit overtakes is not kept', async () => {
  const { db, sql, server } = await blog(await newDatabase(postgres()))
  const held = gate()
  const user = defineLoader({
    fetch: (ids) =>
      db
        .query('SELECT * FROM users WHERE id = ANY ($1)', [ids])
        .then(({ rows }) => held.pass().then(() => rows)),
    tables: { users: 'id' },
  })
  const [slow, other] = [await server({ own: { user } }), await server({ own: { user } })]
  const old = nameOn(slow)
  await held.reached
  await sql(rename('new'))
  held.open()
  expect(await old).toBe('Ada')
  await slow.settle()
  expect([await nameOn(other), await nameOn(slow)]).toEqual(['new', 'new'])
})

test('with maxLag, traffic checks in the background, and a request waits only after a pause', async () => {
  const { cache, sql, clock, line } = await setUp({ follow: { maxLag: '10s' } })
  await sql(rename('first'))
  expect([await nameOn(cache), line.checks]).toEqual(['Ada', 0])
  await clock.advance(5000)
  expect(await nameOn(cache)).toBe('Ada')
  await cache.settle()
  expect([await nameOn(cache), line.checks]).toEqual(['first', 1])
  await sql(rename('second'))
  await clock.advance(60_000)
  expect([line.checks, await nameOn(cache)]).toEqual([1, 'second'])
})

describe('while checks fail', () => {
  test('memory serves for outageStaleness, then the source does, and nothing is lost', async () => {
    const { cache, sql, clock, line, world, misses } = await setUp()
    line.isDown = true
    await sql(rename('new'))
    expect(await nameOn(cache)).toBe('Ada')
    await clock.advance(1000)
    expect([await nameOn(cache), world.errors[0].code]).toEqual(['new', 'CHECK_FAILED'])
    await sql("UPDATE users SET name = 'newer' WHERE id < 3")
    line.isDown = false
    expect(await misses(cache)).toEqual(['user 1', 'user 2'])
  })

  test('onStoreError: "fail" rejects the reads that memory cannot answer', async () => {
    const { cache, line } = await setUp({ onStoreError: 'fail', outageStaleness: 0 })
    line.isDown = true
    await expect(nameOn(cache)).rejects.toMatchObject({ code: 'STORE_FAILED' })
  })

  test('requests stop waiting, and one check a second probes the database', async () => {
    const { cache, clock, line, misses } = await setUp()
    line.isDown = true
    for (let request = 0; request < 20; request++) await cache.forRequest().then(flush)
    line.isDown = false
    line.checks = 0
    await cache.forRequest().then(flush)
    expect(line.checks).toBe(0)
    await clock.advance(1000)
    await cache.forRequest()
    await cache.settle()
    expect([line.checks, await misses(cache)]).toEqual([1, []])
  })

  test('the server that wrote still reads its write', async () => {
    const { cache, sql, line } = await setUp()
    line.isDown = true
    await sql(rename('new'))
    expect([await cache.sync(), await nameOn(cache)]).toEqual([{ delivered: false }, 'new'])
  })

  test('a full pool cannot deadlock a request', async () => {
    const { url, clock, warm, world } = await blog(await newDatabase(postgres()))
    const pool = poolAt(url, { max: 1 })
    const cache = await warm({ db: pool })
    await cache.settle()
    const last = await pool.connect()
    const synced = cache.sync()
    await clock.advance(1000)
    expect(await synced).toEqual({ delivered: false })
    expect(world.errors[0].message).toContain('no answer within 1000 ms (the "timeout" of postgresChanges)')
    last.release()
  })
})

describe('the adapters', () => {
  const typeDefs = `
    type User { name: String } type Payload { user: User }
    type Query { user: User } type Subscription { renamed: User }
    type Mutation { rename(name: String!, fails: Boolean): Payload }`

  function schemaOf({ sql }, pubsub = new PubSub()) {
    const user = (_, _args, { loaders }) => loaders.user.get(1)
    const resolvers = {
      Query: { user },
      Payload: { user },
      Subscription: { renamed: { subscribe: () => pubsub.asyncIterableIterator('renamed'), resolve: user } },
      Mutation: {
        async rename(_, { name, fails }, { loaders }) {
          await loaders.user.get(1)
          await sql(rename(name))
          await pubsub.publish('renamed', {})
          if (fails) throw new Error('too late')
          return {}
        },
      },
    }
    return makeExecutableSchema({ typeDefs, resolvers })
  }

  test.each(servers)(
    'of %s check after a mutation at any maxLag, even one that threw',
    async (_name, start) => {
      const made = await setUp({ follow: { maxLag: '1h' } })
      const server = await start(made.cache, schemaOf(made))
      const { data } = await server.run(
        'mutation { a: rename(name: "a") { user { name } } b: rename(name: "b") { user { name } } }',
      )
      expect(data).toEqual({ a: { user: { name: 'a' } }, b: { user: { name: 'b' } } })
      await server.run('mutation { rename(name: "c", fails: true) { user { name } } }')
      expect((await server.run('{ user { name } }')).data).toEqual({ user: { name: 'c' } })
    },
  )

  test('check for each subscription event at any maxLag', async () => {
    const made = await setUp({ follow: { maxLag: '1h' } })
    const pubsub = new PubSub()
    const { results } = (await socket(made.cache, schemaOf(made, pubsub))).subscribe(
      'subscription { renamed { name } }',
    )
    await until(() => Reflect.get(pubsub, 'ee').listenerCount('renamed')).toBe(1)
    await made.sql(rename('new'))
    await pubsub.publish('renamed', {})
    await until(() => results).toEqual([{ data: { renamed: { name: 'new' } } }])
  })

  test('hold a mutation’s events until its changes are delivered', async () => {
    const made = await setUp()
    const other = await made.warm({ follow: { maxLag: '1h' } })
    const heard = []
    const pubsub = invalidatingPubSub(made.cache, { publish: () => void heard.push(nameOn(other)) }, {})
    await (await apollo(made.cache, schemaOf(made, pubsub))).run(
      'mutation { rename(name: "new") { __typename } }',
    )
    expect(await Promise.all(heard)).toEqual(['new'])
  })

  test('drop a cached response, and show the checks in the trace and the metrics', async () => {
    const made = await setUp()
    const registry = new Registry()
    prometheus(made.cache, { registry })
    const responses = { fields: ['user'], scope: () => 'public' }
    const server = await apollo(made.cache, schemaOf(made), { trace: true, responses })
    const ask = async (query = '{ user { name } }') => {
      const { data, extensions } = await server.run(query)
      const { response, checks } = extensions.freshloader
      return [data.user?.name, response.cache, checks]
    }
    await ask()
    expect(await ask()).toEqual(['Ada', 'hit', { count: 1, failed: 0, duration: 0, changes: 0 }])
    await made.sql(rename('new'))
    expect(await ask()).toMatchObject(['new', 'miss', { count: 1, changes: 1 }])
    expect((await ask('mutation { rename(name: "newer") { __typename } }'))[2]).toMatchObject({
      count: 2,
      changes: 1,
    })
    const metrics = await registry.metrics()
    expect(metrics).toMatch(/^freshloader_check_duration_seconds_count\{.*outcome="ok".*\} 5$/m)
    expect(metrics).toMatch(/^freshloader_changes_total\S* 2$/m)
  })
})

test('the audit names "tables" for a forgotten join, and does not blame a commit that no request has seen yet', async () => {
  const { db, sql, server, world, loaders } = await blog(await newDatabase(postgres()))
  const joined =
    'SELECT posts.id, name FROM posts JOIN users ON users.id = author_id WHERE posts.id = ANY ($1)'
  const byline = defineLoader({
    fetch: async (ids) => (await db.query(joined, [ids])).rows,
    tables: { posts: 'id' },
  })
  const cache = await server({ own: { byline, user: loaders.user }, audit: 1, follow: { maxLag: '1h' } })
  const readBoth = () => Promise.all([read(cache, 'byline', 1), nameOn(cache)])
  await readBoth()
  await sql(rename('new'))
  await readBoth()
  await cache.audited()
  expect(world.errors).toMatchObject([
    { code: 'STALE_ENTRY', loader: 'byline', message: expect.stringContaining('"tables"') },
  ])
})
