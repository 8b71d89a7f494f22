import { defineLoader } from 'freshloader'
import { redisStore } from 'freshloader/redis'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { ownRedis } from '../faults/harness.js'
import { ManualClock } from '../support/clock.js'
import { type RedisCluster, startCluster } from '../support/cluster.js'
import { read, readMany } from '../support/local.js'
import { useRedis, World } from '../support/world.js'

const redis = useRedis()
let cluster: RedisCluster
beforeAll(async () => {
  cluster = await startCluster()
})
afterAll(() => cluster?.stop())

const MB = 1024 * 1024
const range = (count: number, start = 0) => Array.from({ length: count }, (_, index) => start + index)
const bytesIn = (data): number =>
  Array.isArray(data) ? data.reduce((sum, part) => sum + bytesIn(part), 0) : (data?.length ?? 0)

/** A world whose clients note the size of each round trip. `onTrip` is awaited before each answer. */
function metered(connect, onTrip = async () => {}) {
  const trips: { keys: number; sent: number; received: number }[] = []
  const world = new World(() => {
    const client = connect()
    const pipeline = (commands) => ({
      async exec() {
        const replies = await client.pipeline(commands).exec()
        const sent = bytesIn(commands.map(([, args]) => args.slice(2)))
        trips.push({
          keys: commands.reduce(
            (sum, [name, args]) => sum + (name.startsWith('eval') ? Number(args[1]) : args.length),
            0,
          ),
          sent,
          received: bytesIn(replies),
        })
        await onTrip()
        return replies
      },
    })
    return redisStore({ pipeline, isCluster: client.isCluster, slots: client.slots })
  })
  const most = (figure) => trips.reduce((largest, trip) => Math.max(largest, trip[figure]), 0)
  return { world, trips, most }
}

/** Lists of post IDs, which depend on those posts. */
function lists(postsOf: (id: number) => number[]) {
  const fetched: number[] = []
  const list = defineLoader({
    fetch: (ids: number[]) => {
      fetched.push(...ids)
      return ids.map((id) => ({ id, posts: postsOf(id) }))
    },
    dependsOn: (row) => ({ post: row.posts }),
    timeout: '5m',
  })
  return { fetched, loaders: { list, post: defineLoader({ fetch: () => [] }) } }
}

/** How many keys the servers have looked up. */
async function lookups(nodes): Promise<number> {
  const stats = await Promise.all(nodes.map((node) => node.call('INFO', 'stats')))
  return [...stats.join().matchAll(/keyspace_(?:hits|misses):(\d+)/g)].reduce((sum, [, n]) => sum + +n, 0)
}

describe.each([
  ['standalone', () => redis().client(), () => [redis()], 200],
  ['Cluster', () => cluster.client(), () => cluster.nodes, 40],
])('on %s', (_, connect, nodes, count) => {
  test('long lists are read and filled in small steps, and only those that changed are fetched again', async () => {
    const { world, most } = metered(connect)
    const { fetched, loaders } = lists((id) => range(200, 200 * id))
    const cache = world.server(loaders, { memory: false })
    const ids = range(count)
    const rows = await readMany(cache, 'list', ids)
    await world.settled()
    expect(await readMany(cache, 'list', ids)).toEqual(rows)
    expect(fetched.splice(0)).toEqual(ids)

    // The first script checks the first list itself, and leaves the last to later ones.
    await cache.invalidate({ post: [0, 200 * count - 1] })
    for (const _ of ['refill', 'hit']) {
      expect(await readMany(cache, 'list', ids)).toEqual(rows)
      await world.settled()
    }
    expect([fetched, world.errors]).toEqual([[0, count - 1], []])
    expect(most('keys')).toBeLessThanOrEqual(2000)
    expect(most('received')).toBeLessThan(MB / 4)
    expect(most('sent')).toBeLessThan(1.5 * MB)
  })

  test('a dependency that many entries share is not checked for each', async () => {
    const { world } = metered(connect)
    const { fetched, loaders } = lists(() => range(200))
    const cache = world.server(loaders, { memory: false })
    await readMany(cache, 'list', range(300))
    await cache.settle()
    const before = await lookups(nodes())
    await readMany(cache, 'list', range(300))
    expect((await lookups(nodes())) - before).toBeLessThan(5 * 300 + 2 * 200)
    expect(fetched).toHaveLength(300)
  })

  test('one entry with 9,999 dependencies is checked in steps, down to the last', async () => {
    const { world, trips, most } = metered(connect)
    const { fetched, loaders } = lists(() => range(9999))
    const cache = world.server(loaders, { memory: false })
    await read(cache, 'list', 1)
    await world.settled()
    trips.length = 0
    await read(cache, 'list', 1)
    expect([fetched.length, trips.length > 5, most('keys') <= 2000]).toEqual([1, true, true])
    await cache.invalidate({ post: 9998 })
    await read(cache, 'list', 1)
    expect(fetched).toHaveLength(2)
  })

  test('large entries among small ones come a megabyte at a time', async () => {
    const { world, most } = metered(connect)
    let fetches = 0
    const rowOf = (id) => ({ id, text: String(id % 10).repeat(id > 40 && id % 2 ? 400_000 : 10) })
    const file = defineLoader({ fetch: (ids: number[]) => ++fetches && ids.map(rowOf) })
    const cache = world.server({ file }, { memory: false })
    for (const _ of ['cold', 'warm']) {
      const rows = await readMany(cache, 'file', range(100))
      expect(rows.every((row, id) => row.text === rowOf(id).text)).toBe(true)
      await world.settled()
    }
    expect([fetches, world.errors]).toEqual([1, []])
    expect(Math.max(most('received'), most('sent'))).toBeLessThan(1.5 * MB)
  })

  test('long IDs make smaller calls, and each invalidation still reaches other servers', async () => {
    const { world, most } = metered(connect)
    let fetched = 0
    const fetch = (ids: string[]) => ids.map((id) => ({ id, number: ++fetched }))
    const [a, b] = range(2).map(() => world.server({ user: defineLoader({ fetch }) }))
    const ids = range(300).map((id) => `${id}`.padEnd(4000, 'x'))
    await readMany(a, 'user', ids)
    await world.settled()
    await readMany(b, 'user', [...ids, 'other'])
    await world.settled()
    expect(fetched).toBe(301)
    expect(await a.invalidate({ user: ids })).toEqual({ delivered: true })
    await readMany(b, 'user', [...ids, 'other'])
    await world.settled()
    expect(fetched).toBe(601)
    expect(await b.peek('user', 'other')).toMatchObject({ level: 'memory' })
    expect(Math.max(most('received'), most('sent'))).toBeLessThan(MB / 3)
  })

  test('a read of many steps may take longer than storeTimeout', async () => {
    const clock = new ManualClock()
    let isSlow = false
    const { world } = metered(connect, async () => (isSlow ? clock.advance(120) : undefined))
    const { fetched, loaders } = lists((id) => range(1000, 1000 * id))
    const cache = world.server(loaders, { memory: false, clock, storeTimeout: 1000 })
    await readMany(cache, 'list', range(20))
    await cache.settle()
    const { list } = await cache.forRequest()
    const start = clock.now()
    isSlow = true
    await list.loadMany(range(20))
    expect(clock.now() - start).toBeGreaterThan(1500)
    expect([fetched.length, world.errors]).toEqual([20, []])
  })
})

test('a catch-up takes a long log in small pages, and loses nothing', async () => {
  const store = redisStore(redis().client())
  let { cursor } = await store.catchUp('pages', undefined)
  const written = range(100).map((record) => range(500, 500 * record).map((id) => `user:${id}`))
  for (const subjects of written) await store.invalidate('pages', { origin: 'a', subjects })
  const seen = []
  for (let status = 'partial'; status === 'partial'; ) {
    const page = await store.catchUp('pages', cursor)
    ;({ status, cursor } = page)
    expect(page.records.length).toBeLessThanOrEqual(16)
    seen.push(...page.records.map((record) => record.subjects))
  }
  expect(seen).toEqual(written)
})

test('a user without STRLEN and GETRANGE still reads, fills and overwrites', async () => {
  const server = await ownRedis()
  await server.call('ACL', 'SETUSER', 'default', '-strlen', '-getrange')
  const world = new World(() => redisStore(server.client()))
  const { fetched, loaders } = lists(() => [1])
  const cache = world.server(loaders, { memory: false })
  await read(cache, 'list', 1)
  await world.settled()
  await cache.refresh('list', 1)
  await read(cache, 'list', 1)
  expect([fetched, world.errors]).toEqual([[1, 1], []])
})
