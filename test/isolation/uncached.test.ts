import { defineLoader } from 'freshloader'
import { expect, test } from 'vitest'
import { ManualClock } from '../support/clock.js'
import { failureOf, local, read, readMany } from '../support/local.js'
import { table, users } from '../support/source.js'
import { describeStores, embeddedWorld } from '../support/world.js'

describeStores('a result that is not cached', (newWorld) => {
  test.each([
    ['its ttl is 0', { ttl: () => 0 }, 1],
    ['it is missing', { missingTtl: 0 }, 9],
    ['it is too large', { tags: () => ['x'.repeat(5000)] }, 1],
    ['it cannot be copied', { dependsOn: () => JSON.parse('{') }, 1],
  ])('keeps no server waiting for a lease when %s', async (_name, options, id) => {
    const world = newWorld()
    const db = users()
    const user = defineLoader({ fetch: db.fetch, ...options })
    const servers = [1, 2, 3, 4].map(() => world.server({ user }, { leaseWait: '1h' }))
    for (const cache of servers) await readMany(cache, 'user', [id])
    await world.settled()
    const fetches = servers.map(() => db.pauseNext())
    const reads = servers.map((cache) => readMany(cache, 'user', [id]))
    await Promise.all(fetches.map(({ reached }) => reached))
    for (const fetch of fetches) fetch.open()
    await Promise.all(reads)
    expect(db.calls).toHaveLength(8)
  })

  test.each([
    ['stops waiting when the lease changes hands without a fill', { ttl: () => 0 }, false, 3],
    ['goes on waiting when it changes hands after an invalidation', {}, true, 2],
  ])('a server that never wins the lease %s', async (_name, options, invalidates, fetches) => {
    const world = newWorld()
    const db = users()
    const user = defineLoader({ fetch: db.fetch, ...options })
    const clock = new ManualClock()
    const winner = world.server({ user }, { leaseWait: '1h' })
    const loser = world.server({ user }, { leaseWait: '1h', clock })
    const win = async () => {
      const fetch = db.pauseNext()
      const reading = read(winner, 'user', 1)
      await fetch.reached
      return async () => {
        fetch.open()
        await reading
        await world.settled()
      }
    }
    const poll = async () => {
      await clock.advance(50)
      await world.settled()
    }

    const endFirst = await win()
    const { user: waiter } = await loser.forRequest()
    const waiting = waiter.load(1)
    await poll()
    await poll()
    expect(db.calls).toHaveLength(1)
    if (invalidates) await winner.invalidate({ user: 1 })
    await endFirst()
    const endSecond = await win()
    await poll()
    expect(db.calls).toHaveLength(fetches)
    await endSecond()
    await poll()
    expect([await waiting, db.calls.length]).toEqual([{ id: 1, name: 'v1' }, fetches])
  })

  test.each([
    ['has vanished', { missingTtl: 0 }, (db) => db.remove(1), null],
    [
      'has a ttl of 0',
      { ttl: (row) => (row.name === 'v1' ? '1h' : 0) },
      (db) => db.put({ id: 1, name: 'v2' }),
      { id: 1, name: 'v2' },
    ],
  ])(
    'takes the old entry with it when a source-first read finds that the row %s',
    async (_name, options, change, now) => {
      const world = newWorld()
      const db = users()
      const [a, b] = [1, 2].map(() => world.server({ user: defineLoader({ fetch: db.fetch, ...options }) }))
      for (const cache of [a, b]) await read(cache, 'user', 1)
      await world.settled()
      change(db)
      await (await a.forRequest(undefined, { read: 'source-first' })).user.load(1)
      await world.settled()
      expect([await read(a, 'user', 1), await read(b, 'user', 1)]).toEqual([now, now])
    },
  )
})

test('servers wait for each other again once the ID is cached again', async () => {
  const clock = new ManualClock()
  const world = embeddedWorld({ clock })
  const db = users()
  let ttl = 0
  const [a, b] = [1, 2].map(() =>
    world.server({ user: defineLoader({ fetch: db.fetch, ttl: () => ttl }) }, { clock }),
  )
  await read(b, 'user', 1)
  ttl = 60_000
  await read(b, 'user', 1)
  await b.invalidate({ user: 1 })
  const paused = db.pauseNext()
  const first = read(a, 'user', 1)
  await paused.reached
  const second = read(b, 'user', 1)
  await clock.advance(10)
  paused.open()
  await Promise.all([first, second, clock.advance(100)])
  expect(db.calls).toHaveLength(3)
})

test.each(['both', 'memory', 'store'])(
  'a refreshed row that has vanished goes, with missingTtl: 0 and levels: %s',
  async (levels) => {
    const clock = new ManualClock()
    const db = users()
    const user = defineLoader({
      fetch: db.fetch,
      levels,
      missingTtl: 0,
      refresh: { after: '1m' },
      staleIfError: { window: '1h' },
    })
    const cache = embeddedWorld({ clock }).server({ user }, { clock })
    await read(cache, 'user', 1)
    db.remove(1)
    await clock.advance(60_000)
    await read(cache, 'user', 1)
    await clock.advance(100)
    expect([await cache.peek('user', 1), await read(cache, 'user', 1)]).toEqual([{ status: 'absent' }, null])
  },
)

test('a ttl in the past is not cached, and one in the far future is', async () => {
  const db = table({ id: 1, left: -5000 }, { id: 2, left: 1e15 }, { id: 3, left: Infinity })
  const { cache, errors } = local({ sale: defineLoader({ fetch: db.fetch, ttl: (row) => row.left }) })
  expect(await readMany(cache, 'sale', [1, 2, 3])).toEqual(db.all())
  expect((await cache.peekMany('sale', [1, 2, 3])).map(({ status }) => status)).toEqual([
    'absent',
    'hit',
    'hit',
  ])
  expect(errors).toEqual([])
})

test('a row whose author wrote an overlong tag is returned uncached, and reported', async () => {
  const db = table({ id: 1, tags: ['secret'.repeat(1000)] })
  const { cache, errors } = local({ post: defineLoader({ fetch: db.fetch, tags: (row) => row.tags }) })
  expect([(await read(cache, 'post', 1)).id, await cache.peek('post', 1)]).toEqual([1, { status: 'absent' }])
  expect(errors).toMatchObject([{ code: 'LIMIT_EXCEEDED', message: expect.not.stringContaining('secret') }])
})

test('what ttl and partition work out from a row stays out of messages', async () => {
  const { fetch } = table({ id: 'secret' })
  const { cache, errors } = local({
    timed: defineLoader({ fetch, ttl: (row) => row.id }),
    placed: defineLoader({ fetch, partition: (id) => id }),
  })
  await read(cache, 'placed', 'secret')
  const failures = [...errors, await failureOf(() => read(cache, 'timed', 'secret'))]
  expect(failures).toMatchObject(
    Array(2).fill({ code: 'INVALID_OPTION', message: expect.not.stringContaining('secret') }),
  )
})
