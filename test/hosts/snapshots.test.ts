// Processes that are restored from one snapshot have the same counters, host name, process ID and random values.
import { expect, onTestFinished, test, vi } from 'vitest'
import { ManualClock } from '../support/clock.js'
import { read } from '../support/local.js'
import { users } from '../support/source.js'
import { until } from '../support/until.js'
import { useRedis } from '../support/world.js'

vi.mock('node:crypto', async (original) => ({
  ...(await original<object>()),
  randomBytes: (size: number) => Buffer.alloc(size, 7),
  randomUUID: () => '07070707-0707-4707-8707-070707070707',
}))

const redis = useRedis()

/** Two copies of the library, which start alike and have both served a request. */
async function twins(options = {}) {
  vi.spyOn(Math, 'random').mockReturnValue(0.5)
  onTestFinished(() => void vi.restoreAllMocks())
  await redis().call('FLUSHALL')
  const db = users()
  const start = async () => {
    vi.resetModules()
    const { createCache } = await import('freshloader')
    const { redisStore } = await import('freshloader/redis')
    return () => {
      const store = redisStore(redis().client())
      const loaders = { user: { fetch: db.fetch } }
      const cache = createCache({ namespace: 'twins', loaders, store, storeTimeout: '20s', ...options })
      onTestFinished(async () => void (await cache.close()))
      return cache
    }
  }
  const makers = [await start(), await start()]
  const thaw = freezeClocks()
  const [a, b] = makers.map((make) => make())
  thaw()
  for (const cache of [a, b]) for (const id of [1, 2]) await read(cache, 'user', id)
  const rename = (cache, id, name) => {
    db.put({ id, name })
    return cache.invalidate({ user: id })
  }
  return { a, b, db, rename, name: async (cache, id) => (await read(cache, 'user', id)).name }
}

function freezeClocks() {
  const spies = [
    vi.spyOn(Date, 'now').mockReturnValue(Date.now()),
    vi.spyOn(process.hrtime, 'bigint').mockReturnValue(1n),
  ]
  return () => {
    for (const spy of spies) spy.mockRestore()
  }
}

const holders = async () =>
  ((await redis().call('HKEYS', 'fl:{twins}:permits')) as string[]).filter((field) => field.startsWith('h:'))

test.each(['request', 'push'])(
  'twins apply each other’s invalidations, with catchUp: %s',
  async (catchUp) => {
    const { a, b, rename, name } = await twins({ catchUp })
    for (const round of [1, 2, 3]) {
      await rename(a, 1, `a${round}`)
      expect([await name(a, 1), await name(b, 1)]).toEqual([`a${round}`, `a${round}`])
      await rename(b, 1, `b${round}`)
      expect([await name(a, 1), await name(b, 1)]).toEqual([`b${round}`, `b${round}`])
    }
  },
)

test('so do twins that invalidate at the same nanosecond', async () => {
  const { a, b, rename, name } = await twins()
  freezeClocks()
  await Promise.all([rename(a, 1, 'v2'), rename(b, 2, 'v2')])
  expect([await name(a, 2), await name(b, 1)]).toEqual(['v2', 'v2'])
})

test('a twin still keeps what it has written through', async () => {
  const { a, db, name } = await twins()
  db.calls.length = 0
  await a.writeThrough('user', 1, () => ({ id: 1, name: 'v2' }))
  expect([await name(a, 1), db.calls]).toEqual(['v2', []])
})

test('only one twin gets a lock', async () => {
  const { a, b } = await twins()
  const locks = await Promise.all([a, b].map((cache) => cache.tryLock('import', '1m')))
  expect(locks.filter(Boolean)).toHaveLength(1)
})

test('each twin holds a permit of its own', async () => {
  const { a, b, name } = await twins({ catchUp: 'push' })
  await until(async () => {
    await Promise.all([name(a, 1), name(b, 1)])
    return (await holders()).length
  }).toBeGreaterThan(1)
})

test('a permit that has run out, as in a snapshot, is not renewed under its old name', async () => {
  const clock = new ManualClock()
  const { a, b, name } = await twins({ catchUp: 'push', clock })
  await b.close()
  await a.settle()
  const before = await holders()
  expect(before).not.toEqual([])
  await clock.advance(500)
  await until(async () => {
    await name(a, 1)
    return (await holders()).filter((holder) => !before.includes(holder))
  }).toHaveLength(1)
})
