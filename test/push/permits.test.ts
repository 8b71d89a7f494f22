import { createCache } from 'freshloader'
import { prometheus } from 'freshloader/prometheus'
import { withMiddleware } from 'freshloader/store'
import { Registry } from 'prom-client'
import { describe, expect, test } from 'vitest'
import { flush, ManualClock } from '../support/clock.js'
import { gate } from '../support/gate.js'
import { embeddedWorld } from '../support/world.js'
import { pushFleet } from './holder.js'

/** The clock stands still, unless the test moves it. The list of permits is older than a term. */
async function setUp(storeOptions = {}) {
  const clock = new ManualClock()
  const world = embeddedWorld({ clock, ...storeOptions })
  const fleet = pushFleet(world)
  const server = (options = {}) => fleet.server({ clock, ...options })
  await Promise.all([server().cache.invalidate({ user: 9 }), clock.advance(1000)])
  const [writer, holder] = [server(), server()]
  await holder.hold()
  fleet.db.put({ id: 1, name: 'v2' })
  const catchUps = () => world.calls.filter(({ method }) => method === 'catchUp').length
  return { clock, world, db: fleet.db, server, writer, holder, catchUps }
}

/** Keeps a holder from hearing what the store pushes, as a slow link would. */
function deaf(store) {
  const held = gate()
  const deafened = withMiddleware(store, async (_call, next) => {
    const result = await next()
    const { permit } = result ?? {}
    if (!permit) return result
    return { ...result, permit: { ...permit, follow: (cursor) => permit.follow(cursor).finally(held.pass) } }
  })
  return { held, store: deafened }
}

describe('a busy server', () => {
  test('skips the catch-up, renews its permit in the background, and still sees each write', async () => {
    const { clock, writer, holder, catchUps } = await setUp()
    const before = catchUps()
    for (let step = 0; step < 100; step++) {
      expect(await holder.skips()).toBe(true)
      await clock.advance(20)
    }
    expect(catchUps() - before).toBe(6)
    expect(await writer.cache.invalidate({ user: 1 })).toEqual({ delivered: true })
    expect([await holder.name(), await holder.skips()]).toEqual(['v2', true])
    expect(writer.seen.waits).toEqual([
      {
        type: 'permit-wait',
        duration: 0,
        expired: false,
        slowest: expect.stringContaining(`/${process.pid}/`),
      },
    ])
  })

  test('asks again once the term has passed', async () => {
    const { clock, holder } = await setUp()
    await clock.advance(450)
    expect(await holder.skips()).toBe(false)
  })

  test('counts the term from when it asked, not from the answer', async () => {
    const { clock, world, server } = await setUp()
    const late = server()
    await late.skips()
    const reply = world.hold('catchUp', 'reply')
    const asking = late.skips()
    await reply.reached
    await clock.advance(460)
    reply.open()
    await asking
    expect(await late.skips()).toBe(false)
  })

  test('gives its permit up while records outnumber requests', async () => {
    const { clock, writer, holder } = await setUp()
    for (let id = 10; id < 20; id++) await writer.cache.invalidate({ user: id })
    expect([writer.seen.waits.length < 4, await holder.skips()]).toEqual([true, false])
    await clock.advance(1000)
    await holder.hold()
  })

  test('hands its permit back on close', async () => {
    const { writer, holder } = await setUp()
    await holder.cache.close()
    await writer.cache.invalidate({ user: 1 })
    expect(writer.seen.waits).toEqual([])
  })

  test('does not wait for itself', async () => {
    const { holder } = await setUp()
    await holder.cache.invalidate({ user: 1 })
    expect([holder.seen.waits, await holder.name()]).toEqual([[], 'v2'])
  })
})

test('a server with few requests takes no permit', async () => {
  const { clock, server, writer } = await setUp()
  const quiet = server()
  for (let step = 0; step < 5; step++) {
    await clock.advance(1000)
    expect(await quiet.skips()).toBe(false)
  }
  await writer.cache.invalidate({ user: 1 })
  expect(writer.seen.waits).toEqual([])
})

test.each(['push', 'request'])(
  'a writer with catchUp: %s waits one term for a holder that does not answer, however it renews',
  async (catchUp) => {
    const { clock, world, server } = await setUp()
    const { store } = deaf(world.connect())
    const [slow, writer] = [server({ store }), server({ catchUp })]
    await slow.hold()
    let delivery: unknown
    void writer.cache.invalidate({ user: 1 }).then((result) => {
      delivery = result
    })
    for (let step = 0; step < 49; step++) {
      await slow.skips()
      await clock.advance(10)
    }
    expect(delivery).toBeUndefined()
    await clock.advance(10)
    expect([delivery, await slow.name()]).toEqual([{ delivered: true }, 'v2'])
    expect(writer.cache.pushStats().waits).toEqual({
      count: 1,
      expired: 1,
      totalTime: 500,
      longest: 500,
      slowest: expect.stringContaining(`/${process.pid}/`),
    })
    expect(slow.cache.pushStats().catchUps.skipped).toBe(slow.seen.skipped)
  },
)

test('the log of statistics and the metrics show skips and waits', async () => {
  const { clock, server } = await setUp()
  const lines = []
  const both = server({ statsLog: { every: 100, log: (table) => lines.push(...table.split('\n')) } })
  const registry = new Registry()
  prometheus(both.cache, { registry })
  await both.hold()
  await both.cache.invalidate({ user: 1 })
  await clock.advance(100)
  expect(lines.slice(-2)).toEqual([
    'catch-ups: 2 made, 1 skipped',
    expect.stringMatching(/^waits for permits: 1, .* slowest holder /),
  ])
  expect(await registry.metrics()).toMatch(
    /catchup_skips_total\{.*\} 1\n[\s\S]*permit_wait_seconds_count\{.*"acknowledged".*\} 1\n/,
  )
})

test('the wait for a holder is no timeout of the store', async () => {
  const { clock, world, server } = await setUp()
  const { held, store } = deaf(world.connect())
  await server({ store }).hold()
  const sending = server({ storeTimeout: 20 }).cache.invalidate({ user: 1 })
  await clock.advance(200)
  held.open()
  expect([await sending, world.errors]).toEqual([{ delivered: true }, []])
})

test('a store that knows nothing of permits is reported once, and asked on each request', async () => {
  const { world, server } = await setUp()
  const inner = world.connect()
  const store = {
    ...withMiddleware(inner, (_, next) => next()),
    catchUp: (namespace, cursor) => inner.catchUp(namespace, cursor),
  }
  const asking = server({ store })
  for (let step = 0; step < 10; step++) expect(await asking.skips()).toBe(false)
  await flush()
  expect(world.errors).toMatchObject([
    { code: 'INVALID_OPTION', message: expect.stringContaining('redisStore') },
  ])
})

test('a cache without a store takes the option, and no writer waits', async () => {
  const cache = createCache({ catchUp: 'push', clock: new ManualClock() })
  expect(await cache.invalidate({ user: 1 })).toEqual({ delivered: true })
  expect(() => createCache({ catchUp: 'pull' })).toThrow('"push"')
})
