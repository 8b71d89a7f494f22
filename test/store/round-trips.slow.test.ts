import { defineLoader } from 'freshloader'
import { redisStore } from 'freshloader/redis'
import { embeddedStore, withMiddleware } from 'freshloader/store'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { app, own } from '../faults/harness.js'
import { ManualClock } from '../support/clock.js'
import { type RedisCluster, startCluster } from '../support/cluster.js'
import { startProxy } from '../support/proxy.js'
import { useRedis } from '../support/world.js'

const redis = useRedis()
let cluster: RedisCluster
beforeAll(async () => {
  cluster = await startCluster()
})
afterAll(() => cluster?.stop())

const range = (start: number, count: number) => Array.from({ length: count }, (_, index) => start + index)

async function standalone() {
  const link = await own(startProxy(redis().port))
  return { links: [link], connect: () => redis().client({ port: link.port }) }
}

async function sharded() {
  const links = await Promise.all(cluster.nodes.map((node) => own(startProxy(node.port))))
  const natMap = Object.fromEntries(
    cluster.nodes.map(({ port }, index) => [
      `127.0.0.1:${port}`,
      { host: '127.0.0.1', port: links[index].port },
    ]),
  )
  return { links, connect: () => cluster.client({ natMap }) }
}

describe.each([
  ['standalone', standalone, { shards: 1, cold: 2, invalidate: 1, dependent: 1 }],
  ['Cluster', sharded, { shards: 3, cold: 3, invalidate: 1 + 3 + 1, dependent: 1 + 3 }],
])('on %s', (_, start, { shards, cold, invalidate, dependent }) => {
  test('a batch takes one round trip to each shard for its hits, and a fixed number for its misses', async () => {
    const { links, connect } = await start()
    const { world, server } = app(connect, 200)
    const { cache } = server({ memory: false })
    const total = () => links.reduce((sum, link) => sum + link.roundTrips, 0)
    const count = async (work: () => unknown) => {
      const before = total()
      await work()
      await world.settled()
      return total() - before
    }
    const load = async (ids: number[]) => {
      const { user } = await cache.forRequest()
      return count(() => user.loadMany(ids))
    }
    // Connects to every node.
    await load(range(100, 60))
    await count(async () => (await cache.forRequest()).team.load(1))

    // Small enough for one segment, or the proxy would see a request and its replies interleave.
    const ids = range(3, 60)
    expect(await count(() => cache.forRequest())).toBe(1)
    expect(await load(ids)).toBe(cold * shards)
    expect(await load(ids)).toBe(shards)
    const { team } = await cache.forRequest()
    expect(await count(() => team.load(1))).toBeLessThanOrEqual(dependent)
    expect(await count(() => cache.invalidate({ user: ids }))).toBe(invalidate)
  })

  test('50,000 IDs go in chunks, few enough at once that none waits long behind the others', async () => {
    const { connect } = await start()
    const { world, db } = app(connect, 50_000)
    // Tickets last as long as a fetch may, which on a busy machine has to be long.
    const loaders = { user: defineLoader({ fetch: db.fetch, timeout: '5m' }) }
    let [inFlight, most] = [0, 0]
    const store = withMiddleware(redisStore(connect()), (_call, next) => {
      most = Math.max(most, ++inFlight)
      return next().finally(() => inFlight--)
    })
    const cache = world.server(loaders, { store, memory: false })
    const ids = range(1, 50_000)
    for (const _ of ['cold', 'warm']) {
      const rows = await (await cache.forRequest()).user.loadMany(ids)
      expect(rows.every((row, index) => (row as { id: number }).id === index + 1)).toBe(true)
      await world.settled()
    }
    expect(await cache.invalidate({ user: ids })).toEqual({ delivered: true })
    expect(await cache.peek('user', 50_000)).toEqual({ status: 'absent' })

    expect([db.calls.length, world.errors]).toEqual([1, []])
    expect(world.calls.filter((call) => call.method === 'write')).toHaveLength(100)
    expect(most).toBeLessThanOrEqual(5)
  }, 240_000)
})

test('calls that wait behind our own earlier calls do not trip the deadline', async () => {
  const clock = new ManualClock()
  let queue = Promise.resolve()
  // One call at a time, each taking most of a slice of the deadline.
  const store = withMiddleware(embeddedStore(), (call, next) => {
    // As if on another shard, so answered out of order.
    if (call.method === 'catchUp') return next()
    queue = queue.then(() => new Promise((resolve) => clock.schedule(resolve, 40)))
    return queue.then(next)
  })
  const { world, server } = app(() => expect.unreachable())
  const { cache } = server({ clock, store, storeTimeout: undefined })
  const locks = Promise.all(range(0, 50).map((name) => cache.tryLock(`${name}`, '1m')))
  for (let step = 0; step < 50 * 4; step++) {
    await clock.advance(10)
    await cache.forRequest()
  }
  expect(await locks).not.toContain(null)
  expect(world.errors).toEqual([])
})
