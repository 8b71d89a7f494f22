import { postgresChanges } from 'freshloader/postgres'
import { redisStore } from 'freshloader/redis'
import { withMiddleware } from 'freshloader/store'
import { expect, test } from 'vitest'
import { local, read } from '../support/local.js'
import { redisWorld, useRedis } from '../support/world.js'
import { blog, everything, truth } from './blog.js'
import { newDatabase, usePostgres } from './databases.js'

const postgres = usePostgres()
const redis = useRedis()

const setUp = async () => blog(await newDatabase(postgres()), redisWorld(redis()))
const invalidated = ({ calls }) =>
  calls.splice(0).flatMap(({ method, args }) => (method === 'invalidate' ? args[1].subjects : []))
const rename = (name) => `UPDATE users SET name = '${name}' WHERE id = 1`
const nameOn = async (cache) => (await read(cache, 'user', 1)).name

/** A store whose calls of these methods fail while `isDown`. */
function failing(methods = undefined) {
  const state = { isDown: false }
  const store = withMiddleware(redisStore(redis().client()), (call, next) =>
    state.isDown && (methods?.includes(call.method) ?? true) ? Promise.reject(new Error('down')) : next(),
  )
  return { state, store }
}

test.each(['request', 'push'])(
  'a change is invalidated once for a fleet, and fetched once (%s)',
  async (catchUp) => {
    const { sql, world, warm, fetched } = await setUp()
    const servers = []
    for (const _ of [1, 2, 3, 4, 5])
      servers.push(await warm({ catchUp, clock: undefined, follow: { timeout: '20s' } }))
    for (let round = 0; round < 10; round++) {
      invalidated(world)
      await sql(rename(round))
      expect(await Promise.all(servers.map(nameOn))).toEqual(Array(5).fill(String(round)))
      await world.settled()
      expect([invalidated(world), fetched.splice(0)]).toEqual([['user:1'], ['user 1']])
    }
  },
)

test('a server that was idle sends only what the others have not', async () => {
  const { sql, world, warm } = await setUp()
  const [busy, idle] = [await warm(), await warm()]
  await sql(rename('first'))
  await busy.sync()
  await sql('DELETE FROM friendships')
  invalidated(world)
  expect([await nameOn(idle), invalidated(world)]).toEqual(['first', ['friends:1', 'friends:2']])
})

test('several namespaces, and servers with no store, follow one database', async () => {
  const { db, sql, loaders, warm } = await setUp()
  const alone = (options) => local(loaders, { changes: postgresChanges(db), ...options }).cache
  const servers = [await warm(), await warm({ namespace: 'other' }), alone({}), alone({ memory: false })]
  for (const name of ['first', 'second']) {
    await sql(rename(name))
    for (const cache of servers) expect([await nameOn(cache), await nameOn(cache)]).toEqual([name, name])
  }
})

test('a server that does not follow is fresh once sync has delivered', async () => {
  const { sql, warm, misses, loaders, world } = await setUp()
  const [cache, other] = [await warm(), world.server(loaders)]
  await misses(other)
  await sql(rename('new'))
  expect([await cache.sync(), await nameOn(other)]).toEqual([{ delivered: true }, 'new'])
})

test('with Redis down nothing is lost, even if the server that saw the change is gone', async () => {
  const { sql, clock, warm, server, misses } = await setUp()
  const { state, store } = failing()
  const cache = await warm({ store })
  state.isDown = true
  await sql(rename('new'))
  expect([await nameOn(cache), await cache.sync()]).toEqual(['new', { delivered: false }])
  await cache.close()
  await clock.advance(1000)
  const next = await server()
  expect([await misses(next), await nameOn(next)]).toEqual([['user 1'], 'new'])
})

test('a server that could not deliver stays out of the store until it has', async () => {
  const { sql, clock, warm, misses } = await setUp()
  const { state, store } = failing(['invalidate'])
  const cache = await warm({ store, memory: false })
  state.isDown = true
  await sql(rename('new'))
  expect([await nameOn(cache), await nameOn(cache)]).toEqual(['new', 'new'])
  state.isDown = false
  await clock.advance(1000)
  await cache.settle()
  expect([await misses(cache), await misses(cache)]).toEqual([['user 1'], []])
})

test('a delivery that hangs holds requests for storeTimeout at most, and they do not use the store', async () => {
  const { sql, clock, world, warm } = await setUp()
  const [stuck, other] = [await warm(), await warm({ storeTimeout: '50ms', clock: undefined })]
  await sql(rename('new'))
  const held = world.hold('invalidate', 'request')
  const synced = stuck.sync()
  await held.reached
  expect(await nameOn(other)).toBe('new')
  held.open()
  await clock.advance(0)
  expect([await synced, await other.sync()]).toEqual([{ delivered: true }, { delivered: true }])
})

test('during a delivery, memory answers at once, and every read of the store waits', async () => {
  const { sql, world, warm } = await setUp()
  const cache = await warm()
  await sql(rename('new'))
  const held = world.hold('invalidate', 'request')
  const loaders = await cache.forRequest()
  await held.reached
  expect((await cache.forRequest()).user.get(2)).toMatchObject({ id: 2 })
  const [user, peeked] = [loaders.user.load(1), cache.peek('user', 1)]
  await cache.forRequest()
  await cache.forRequest()
  held.open()
  expect([(await user).name, Object(await peeked).value?.name]).toEqual(['new', undefined])
})

test('a store that has lost only its cursor drops the followed loaders for a new server, not for a running one', async () => {
  const { sql, world, warm, server, misses } = await setUp()
  const cache = await warm()
  const client = redis().client()
  const forget = async () =>
    expect(await client.del(await client.keys(`*${world.namespace}:%24changes*`))).toBe(2)
  await forget()
  await sql(rename('first'))
  expect(await misses(cache)).toEqual(['user 1'])
  await forget()
  await sql(rename('second'))
  const next = await server()
  expect(await misses(next)).toHaveLength(28)
  expect(await everything(next)).toEqual(await truth(next))
})

test('repeatAfter drops what a lagging replica gave meanwhile', async () => {
  const { sql, clock, warm, misses, world } = await setUp()
  const cache = await warm({ follow: { repeatAfter: '2s' } })
  await clock.advance(2000)
  await world.settled()
  await misses(cache)
  await sql(rename('new'))
  expect([await misses(cache), await misses(cache)]).toEqual([['user 1'], []])
  await clock.advance(2000)
  await cache.settle()
  expect(await misses(cache)).toEqual(['user 1'])
})
