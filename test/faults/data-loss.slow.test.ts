import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { defineLoader } from 'freshloader'
import { redisStore } from 'freshloader/redis'
import { embeddedStore, withMiddleware } from 'freshloader/store'
import { expect, onTestFinished, test } from 'vitest'
import { until } from '../../services/redis.js'
import { ManualClock } from '../support/clock.js'
import { app, EAGER, OutageClock, ownRedis } from './harness.js'

async function setUp(...args: string[]) {
  const redis = await ownRedis(...args)
  const made = app(() => redis.client({ ...EAGER, enableReadyCheck: false }))
  const [a, b] = [made.server(), made.server()]
  await a.warm()
  await b.team()
  await b.name()
  await made.world.settled()
  return { ...made, redis, a, b }
}

test.each([
  ['FLUSHALL', () => ['FLUSHALL']],
  ['SCRIPT FLUSH', () => ['SCRIPT', 'FLUSH']],
  ['the loss of the log', (key) => ['DEL', key('}:log')]],
  ['the loss of the state', (key) => ['DEL', key('}:state')]],
  ['an emptied log', (key) => ['XTRIM', key('}:log'), 'MAXLEN', 0]],
])('%s, just after an invalidation, brings no old value back', async (_, command) => {
  const { world, redis, key, db, a, b } = await setUp()
  for (const [name, invalidate] of [
    ['v2', () => a.cache.invalidate({ user: 1 })],
    ['v3', () => a.cache.invalidateAll('user')],
  ] as const) {
    db.put({ id: 1, name })
    await invalidate()
    await redis.call(...(command(key) as [string]))
    expect([await b.name(), await b.team(), await a.name()]).toEqual([name, [name, 'v1'], name])
    await b.warm()
  }
  expect(world.errors).toEqual([])
})

test('a stamp that is evicted makes a miss, also of what depends on it', async () => {
  const { redis, key, db, server } = await setUp()
  db.put({ id: 1, name: 'v2' })
  expect(await redis.call('DEL', key(':user:1}'))).toBe(1)
  const c = server()
  expect([await c.name(), await c.team()]).toEqual(['v2', ['v2', 'v1']])
})

test('a restart from an old snapshot invalidates the namespace, also for a request that spans it', async () => {
  const { redis, server, a, b } = await setUp()
  await redis.call('SAVE')
  await a.rename('v2')
  const spanning = await server().cache.forRequest()
  await redis.kill()
  await redis.start()
  expect(await redis.call('DBSIZE')).toBeGreaterThan(4)
  expect(await spanning.user.load(1)).toMatchObject({ name: 'v2' })
  expect([await b.name(), await b.team(), await server().name()]).toEqual(['v2', ['v2', 'v1'], 'v2'])
})

test.each(['wrote', 'read'])(
  'with INFO denied, a server that %s a lost record notices the restart',
  async (did) => {
    const { redis, server, a, b } = await setUp(...'--user default on nopass ~* +@all -info'.split(' '))
    await redis.call('SAVE')
    await a.rename('v2')
    if (did === 'read') await b.name()
    await redis.kill()
    await redis.start()
    expect(await (did === 'read' ? b : a).name()).toBe('v2')
    expect(await server().team()).toEqual(['v2', 'v1'])
  },
)

test.each([
  ['is still in the log, keeps', 10_000, 'memory'],
  ['has been trimmed, drops', 10, 'store'],
])('a server whose place %s its memory', async (_, logLength, level) => {
  const { redis, server, b } = await setUp()
  await b.warm(3)
  const writer = server({ store: redisStore(redis.client(), { logLength }) })
  for (let count = 0; count < 450; count++) await writer.rename('v2', count === 200 ? 1 : 100 + count)
  expect(await b.name()).toBe('v2')
  expect(await b.cache.peek('user', 3)).toMatchObject({ status: 'hit', level })
})

test('a catch-up ends even if writers outrun it', async () => {
  const { server, db } = app(() => expect.unreachable())
  const endless = withMiddleware(embeddedStore(), async (call, next) => {
    const result = await next()
    if (call.method !== 'catchUp' || call.args[1] === undefined) return result
    return { ...result, status: 'partial', records: [{ origin: 'other', subjects: ['user:2'] }] }
  })
  const a = server({ store: endless })
  await a.name()
  db.put({ id: 1, name: 'v2' })
  await a.cache.forRequest()
  expect(await a.cache.peek('user', 1)).not.toMatchObject({ level: 'memory' })
})

const POLICIES = ['lru', 'lfu', 'random'].flatMap((kind) => [`allkeys-${kind}`, `volatile-${kind}`])

test.each([...POLICIES, 'volatile-ttl', 'noeviction'])(
  'under pressure, %s brings no old value back',
  async (policy) => {
    const redis = await ownRedis('--maxmemory', '3mb', '--maxmemory-policy', policy)
    const { world, db, server } = app(() => redis.client(), 300)
    const [a, b] = [server(), server({ memory: false })]
    const ids = db.all().map((row) => row.id)
    for (let round = 0; round < 4; round++) {
      const changed = ids.filter((id) => round === 0 || (id + round) % 3 === 0)
      for (const id of changed) db.put({ id, name: `v${round}`.padEnd(10_000) })
      expect(await a.cache.invalidate({ user: changed })).toEqual({ delivered: true })
      for (const { cache, team } of [b, a]) {
        const { user } = await cache.forRequest()
        for (let start = 0; start < ids.length; start += 30)
          expect(await user.loadMany(ids.slice(start, start + 30))).toEqual(db.all().slice(start, start + 30))
        expect(await team()).toEqual(
          db
            .all()
            .slice(0, 2)
            .map((row) => row.name),
        )
      }
      await world.settled()
    }
    const pressure = policy === 'noeviction' ? /errorstat_OOM/ : /evicted_keys:[1-9]/
    expect(await redis.call('INFO', 'all')).toMatch(pressure)
  },
)

test('when a lease holder is killed, others fetch after leaseWait', async () => {
  const redis = await ownRedis()
  const { world, db, server } = app(() => redis.client())
  const args = ['--import', 'tsx', 'test/faults/script.ts', 'stuck', `${redis.port}`, world.namespace]
  const holder = spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'inherit'] })
  onTestFinished(() => void holder.kill('SIGKILL'))
  await once(holder.stdout, 'data')
  holder.kill('SIGKILL')

  const clock = new OutageClock()
  const a = server({ clock })
  const start = clock.now()
  const reading = a.name()
  while (db.calls.length === 0) {
    await world.settled()
    await clock.advance(5)
  }
  expect(await reading).toBe('v1')
  expect(clock.now() - start).toBeGreaterThanOrEqual(1000)
  expect(clock.now() - start).toBeLessThan(1500)
  await world.settled()
  expect(await server().cache.peek('user', 1)).toMatchObject({ status: 'hit' })
})

test('the wait for a lease includes the time that a slow store takes', async () => {
  const { world, db, server } = app(() => expect.unreachable())
  const clock = new OutageClock()
  const store = embeddedStore({ clock })
  const paused = db.pauseNext()
  const holding = server({ clock, store, leaseWait: '1m' }).name()
  await paused.reached
  const slow = withMiddleware(
    store,
    (_call, next) => new Promise((resolve) => clock.schedule(() => resolve(next()), 150)),
  )
  const start = clock.now()
  const waiter = server({ clock, store: slow })
  expect(await clock.through(waiter.name())).toBe('v1')
  const took = clock.now() - start
  paused.open()
  await clock.through(Promise.all([holding, world.settled()]))
  expect(took).toBeLessThan(2000)
})

test.each([
  ['ten minutes behind', () => ({ now: () => performance.now() - 600_000, schedule: () => () => {} })],
  ['frozen', () => new ManualClock()],
])('with a clock that is %s, invalidation and later caching work', async (_, clock) => {
  const { world, db, server, a } = await setUp()
  const odd = server({ clock: clock() })
  for (const [writer, reader, name] of [
    [a, odd, 'v2'],
    [odd, a, 'v3'],
  ] as const) {
    await reader.name()
    await writer.rename(name)
    db.calls.length = 0
    expect(await reader.name()).toBe(name)
    await world.settled()
    expect([await writer.name(), await reader.name(), db.calls]).toEqual([name, name, [[1]]])
  }
})

test('clearing a loader spares the others and foreign keys, and scans nothing', async () => {
  const { world, redis, db } = await setUp()
  const cache = world.server(
    { user: defineLoader({ fetch: db.fetch }), userProfile: defineLoader({ fetch: db.fetch }) },
    { memory: false },
  )
  await (await cache.forRequest()).userProfile.load(1)
  await world.settled()
  await redis.call('SET', 'user', 'foreign')
  await cache.invalidateAll('user')
  expect([(await cache.peek('user', 1)).status, (await cache.peek('userProfile', 1)).status]).toEqual([
    'absent',
    'hit',
  ])
  await cache.clear()
  expect(await redis.call('GET', 'user')).toBe('foreign')
  expect(await redis.call('INFO', 'commandstats')).not.toMatch(/cmdstat_(keys|\w?scan|flush)/)
})

test('every key expires or is capped, and Redis shrinks back to what is live', async () => {
  const redis = await ownRedis()
  const { world, key, db } = app(() => redis.client())
  const store = redisStore(redis.client(), { logLength: 50 })
  const user = defineLoader({ fetch: db.fetch, ttl: 200, tags: ['all'] })
  const cache = world.server({ user }, { store })
  const keys = async () => ((await redis.call('KEYS', '*')) as string[]).sort()
  for (let round = 0; round < 2; round++) {
    const loaders = await cache.forRequest()
    await Promise.all(
      Array.from({ length: 5000 }, (_, page) => loaders.user.load(1, { round, page } as never)),
    )
    await world.settled()
    await until('the variants have gone', async () => (await keys()).length <= 5)
  }
  for (let id = 0; id < 500; id++) await cache.invalidate({ user: `gone-${id}` })
  await cache.tryLock('job', '1m')

  const lasting: string[] = []
  for (const name of await keys()) if ((await redis.call('PTTL', name)) === -1) lasting.push(name)
  expect(lasting).toEqual([key('}:log'), key('}:state')])
  expect(await redis.call('XLEN', key('}:log'))).toBeLessThanOrEqual(151)

  const madeUp = Array.from({ length: 10_500 }, (_, index) => `loader${index}`)
  while (madeUp.length > 0)
    await store.invalidate(world.namespace, { origin: 'x', subjects: madeUp.splice(0, 500) })
  expect(await redis.call('HLEN', key('}:state'))).toBeLessThanOrEqual(10_001)
})
