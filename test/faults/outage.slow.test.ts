import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import { redisStore } from 'freshloader/redis'
import { describe, expect, onTestFinished, test } from 'vitest'
import { freePort, RedisServer, until } from '../../services/redis.js'
import { nodeRedis } from '../support/clients.js'
import { startProxy } from '../support/proxy.js'
import { app, EAGER, OutageClock, own, ownRedis } from './harness.js'

/** Like ioredis, it connects in the background and queues commands meanwhile. */
function connectNodeRedis(_redis, { port, ...options }) {
  const client = nodeRedis(5, { host: '127.0.0.1', port }, options)
  client.connect().catch(() => {})
  return client
}

const CLIENTS = [
  {
    library: 'ioredis',
    connect: (redis, options) => redis.client({ ...EAGER, ...options }),
    variations: [
      { enableOfflineQueue: false },
      { maxRetriesPerRequest: 0 },
      { commandTimeout: 100 },
      { lazyConnect: true },
    ],
  },
  {
    library: 'node-redis',
    connect: connectNodeRedis,
    variations: [{ RESP: 3 }, { disableOfflineQueue: true }, { commandOptions: { timeout: 100 } }],
  },
]

describe.each(CLIENTS)('with $library', ({ connect, variations }) => {
  /** A has the default deadline, a clock of its own and a link that can break. B stays connected. */
  async function setUp(options = {}) {
    const redis = await ownRedis()
    const link = await own(startProxy(redis.port))
    const made = app(() => connect(redis, { port: redis.port }))
    const clock = new OutageClock()
    const client = connect(redis, { port: link.port })
    const a = made.server({ clock, storeTimeout: undefined, store: redisStore(client), ...options })
    const b = made.server()
    await b.warm()
    await a.warm()
    await made.world.settled()
    return { ...made, redis, link, clock, a, b }
  }

  test('with Redis hung, 20 requests in a row take two deadlines in all, and caching then resumes', async () => {
    const { redis, clock, a, db, expectReport } = await setUp()
    redis.hang()
    const start = clock.now()
    for (let count = 0; count < 20; count++) expect(await clock.through(a.name(2))).toBe('v1')
    expect(clock.now() - start).toBeGreaterThanOrEqual(400)
    expect(clock.now() - start).toBeLessThan(600)
    expect(db.calls).toEqual([[1], [2]])
    expectReport('STORE_FAILED', /no answer within 200 ms/)

    redis.resume()
    await a.warm(3)
  })

  test('an open breaker lets one probe through each second', async () => {
    const { redis, clock, a, world } = await setUp()
    redis.hang()
    world.calls.length = 0
    const start = clock.now()
    while (clock.now() < start + 5000) {
      await clock.through(a.name())
      await clock.advance(50)
    }
    expect(world.calls.map((call) => call.method)).toEqual(Array(2 + 3).fill('catchUp'))
  })

  test('a Redis that answers, but always too late, is not waited for by every request', async () => {
    const { link, clock, a, world } = await setUp()
    const start = clock.now()
    for (let count = 0; count < 20; count++) {
      link.hold()
      await clock.through(a.name())
      link.restore()
      await world.settled()
    }
    expect(clock.now() - start).toBeLessThan(1000)
  })

  test('a stall of our own event loop is not a fault', async () => {
    const { world, server } = await setUp()
    const a = server({ storeTimeout: '1s' })
    await a.warm()
    world.errors.length = 0
    const held = world.hold('catchUp', 'request')
    const reading = a.name()
    await held.reached
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1500)
    held.open()
    expect(await reading).toBe('v1')
    expect(world.errors).toEqual([])
  })

  test('Redis may be absent at start', async () => {
    const redis = new RedisServer(await freePort())
    onTestFinished(() => redis.stop())
    const { server, expectReport } = app(() => connect(redis, { port: redis.port }))
    const a = server({ storeTimeout: undefined })
    expect(await a.name()).toBe('v1')
    expectReport('STORE_FAILED', /read the log/)
    await redis.start()
    await a.warm(2)
  })

  test.each([{}, ...variations])('Redis may stop midway, with a client that has %j', async (options) => {
    const redis = await ownRedis()
    const { server, expectReport } = app(() => connect(redis, { port: redis.port, ...options }))
    const a = server({ storeTimeout: undefined })
    await a.warm()
    await redis.kill()
    expect(await a.rename('v2')).toBe(false)
    expect(await a.name()).toBe('v2')
    expectReport('UNDELIVERED', /being retried/)
    await redis.start()
    await a.warm(2)
    expect(await a.cache.close()).toEqual({ delivered: true })
  })

  test('in an outage, concurrent requests still share one fetch', async () => {
    const { link, clock, a, db } = await setUp()
    link.cut()
    await clock.advance(5000)
    const names = await clock.through(Promise.all(Array.from({ length: 100 }, () => a.name(2))))
    expect(names).toEqual(Array(100).fill('v1'))
    expect(db.calls).toEqual([[1], [2]])
  })

  test.each([
    [undefined, 1000],
    ['5s', 5000],
  ])('with outageStaleness %s, memory is never staler than %i ms', async (outageStaleness, limit) => {
    const { link, clock, a, b } = await setUp({ outageStaleness })
    link.cut()
    for (const [old, next] of [
      ['v1', 'v2'],
      ['v2', 'v3'],
    ]) {
      const start = clock.now()
      await b.rename(next)
      expect(await clock.through(a.name())).toBe(old)
      await clock.advance(start + limit - clock.now())
      expect(await clock.through(a.name())).toBe(next)
    }
  })

  test('with outageStaleness 0, a server that is cut off is never stale', async () => {
    const { link, clock, a, b } = await setUp({ outageStaleness: 0 })
    link.cut()
    for (const name of ['v2', 'v3', 'v4', 'v5']) {
      await b.rename(name)
      expect(await clock.through(a.name())).toBe(name)
    }
  })

  test('after a dropped connection, a server learns what it missed and keeps the rest', async () => {
    const { link, a, b, db } = await setUp()
    await a.name(2)
    link.cut()
    await b.rename('v2')
    link.restore()
    expect([await a.name(1), await a.name(2)]).toEqual(['v2', 'v1'])
    expect(db.calls).toEqual([[1], [2], [1]])
  })

  test('maxStaleness skips the catch-up for that long, but not for own writes or a strict request', async () => {
    const { link, clock, a, b } = await setUp({ maxStaleness: '1s' })
    await b.rename('v2')
    const { roundTrips } = link
    await clock.advance(999)
    expect([await a.name(), link.roundTrips]).toEqual(['v1', roundTrips])
    await clock.advance(1)
    expect(await a.name()).toBe('v2')
    await a.rename('v3')
    expect(await a.name()).toBe('v3')
    await b.rename('v4')
    const { user } = await a.cache.forRequest(undefined, { maxStaleness: 0 })
    expect(await user.load(1)).toMatchObject({ name: 'v4' })
  })

  test("onStoreError 'fail' rejects misses, spares the source, and still answers from memory", async () => {
    const { world, link, clock, a, db } = await setUp({ onStoreError: 'fail' })
    const { user } = await a.cache.forRequest()
    link.hold()
    await expect(clock.through(user.load(2))).rejects.toMatchObject({ code: 'STORE_FAILED' })
    await expect(clock.through(a.name(3))).rejects.toMatchObject({ code: 'STORE_FAILED' })
    expect(await clock.through(a.name(1))).toBe('v1')
    expect(db.calls).toEqual([[1]])
    link.restore()
    await world.settled()
    expect(await a.name(1)).toBe('v1')
  })

  test('a fill that times out and is sent again after an invalidation is never readable', async () => {
    const { world, link, clock, a, b, db, server } = await setUp()
    const paused = db.pauseNext()
    const early = a.name(2)
    await paused.reached
    link.hold()
    paused.open()
    expect(await early).toBe('v1')
    await clock.through(until('the fill has timed out', () => world.errors.length > 0 && link.heldCount > 0))
    link.cut()
    await b.rename('v2', 2)
    link.restore()
    await world.settled()
    expect(await server().cache.peek('user', 2)).toEqual({ status: 'absent' })
    await clock.advance(1000)
    expect([await b.name(2), await a.name(2)]).toEqual(['v2', 'v2'])
  })
})

test.each(['up', 'down'])('a script that closes twice exits by itself, with Redis %s', async (state) => {
  const port = state === 'up' ? (await ownRedis()).port : await freePort()
  const args = ['--import', 'tsx', 'test/faults/script.ts', state, `${port}`]
  const { stdout } = await promisify(execFile)(process.execPath, args, { timeout: 50_000 })
  const delivered = state === 'up'
  expect(JSON.parse(stdout)).toEqual([
    { id: 1 },
    { delivered },
    { delivered },
    { delivered },
    delivered && 'PONG',
  ])
})
