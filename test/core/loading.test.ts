import DataLoader from 'dataloader'
import { defineLoader } from 'freshloader'
import { describe, expect, test } from 'vitest'
import { flush } from '../support/clock.js'
import { failureOf, local, read, readMany } from '../support/local.js'
import { table, users } from '../support/source.js'
import { describeStores } from '../support/world.js'

describe('a request', () => {
  test('batches a tick, and lines rows up with IDs', async () => {
    const db = table({ id: 1 }, { id: 3 })
    const { cache } = local({ user: defineLoader({ fetch: async (ids) => (await db.fetch(ids)).reverse() }) })
    const { user } = await cache.forRequest()
    expect(user).toBeInstanceOf(DataLoader)
    expect(await Promise.all([3, 1, 2, 3].map((id) => user.load(id)))).toEqual([
      { id: 3 },
      { id: 1 },
      null,
      { id: 3 },
    ])
    expect(db.calls).toEqual([[3, 1, 2]])
  })

  test('gets plain values on memory hits, and promises otherwise', async () => {
    const db = users()
    const { cache } = local({ user: defineLoader({ fetch: db.fetch }) })
    await readMany(cache, 'user', [1, 9])
    const { user } = await cache.forRequest()
    expect([user.get(1), user.get(9)]).toEqual([{ id: 1, name: 'v1' }, null])
    expect(user.getMany([1, 9])).toEqual([{ id: 1, name: 'v1' }, null])
    expect(user.load(1)).toBeInstanceOf(Promise)
    const mixed = user.getMany([1, 2])
    expect(mixed).toBeInstanceOf(Promise)
    expect(await mixed).toEqual(db.all().slice(0, 2))
    expect(user.get(2)).toEqual({ id: 2, name: 'v1' })
  })

  test('treats 1, 1n and "1" as one ID, also inside a composite one', async () => {
    const calls = []
    const echo = (ids) => {
      calls.push(ids)
      return ids.map(() => 'row')
    }
    const { cache } = local({ any: defineLoader({ batch: echo }) })
    await readMany(cache, 'any', [1, 1n, '1', '01', { a: 1, b: 'x' }, { b: 'x', a: '1' }])
    expect(calls).toEqual([[1, '01', { a: 1, b: 'x' }]])
    await cache.invalidate({ any: ['1', { b: 'x', a: 1n }] })
    await readMany(cache, 'any', [1n, '01', { a: 1, b: 'x' }])
    expect(calls[1]).toEqual([1n, '01', { a: 1, b: 'x' }])
  })

  test('gets arguments of its own where a fetch could change them', async () => {
    const batch = (ids, { args }) => ids.map(() => [args.day.setTime(+args.day + 1), args.bytes[0]++])
    const { cache } = local({ next: defineLoader({ batch }) })
    const ask = (id) => read(cache, 'next', id, { day: new Date(5), bytes: Uint8Array.of(7) })
    expect([await ask(1), await ask(2), await ask(3)]).toEqual(Array(3).fill([6, 7]))
  })

  test('keeps many variants apart, over many requests', async () => {
    const { cache } = local({ page: defineLoader({ batch: (ids, { args }) => ids.map(() => args) }) })
    const variants = Array.from({ length: 200 }, (_, page) => ({ page: page % 2 ? page : `${page - 1}` }))
    for (const [id, args] of [...variants, ...variants.toReversed()].entries())
      expect(await read(cache, 'page', id, args)).toEqual(args)
  })

  test('is not confused by an ID or arguments that change after the call', async () => {
    const { cache } = local({
      sum: defineLoader({ batch: (ids, { args }) => ids.map((id) => id.n + args.plus) }),
    })
    const { sum } = await cache.forRequest()
    const id = { n: 1 }
    const args = { plus: 10 }
    const first = sum.load(id, args)
    id.n = 2
    args.plus = 20
    expect(await Promise.all([first, sum.load(id, args)])).toEqual([11, 22])
  })

  test('keeps prime, clear and clearAll to itself', async () => {
    const db = users()
    const { cache } = local({ user: defineLoader({ fetch: db.fetch }) })
    const { user } = await cache.forRequest()
    user.prime(1, { id: 1, name: 'primed' }).prime(1, { id: 1, name: 'ignored' })
    user.prime(1, { id: 1, name: 'primé' }, { lang: 'fr' })
    expect([user.get(1).name, user.get(1, { lang: 'fr' }).name]).toEqual(['primed', 'primé'])
    expect((await read(cache, 'user', 1)).name).toBe('v1')
    expect(user.clearAll().get(1).name).toBe('v1')
    expect((await user.get(1, { lang: 'fr' })).name).toBe('v1')
    expect(db.calls).toEqual([[1], [1]])
  })

  test('reads an ID that it has cleared from the source, in every variant, and leaves the cache as it is', async () => {
    const db = users()
    const { cache } = local({ user: defineLoader({ fetch: db.fetch }) })
    await readMany(cache, 'user', [1, 2])
    await read(cache, 'user', 1, { lang: 'fr' })
    const { user } = await cache.forRequest()
    db.put({ id: 1, name: 'v2' })
    const rows = await Promise.all([
      user.clear(1).load(1),
      user.load(1),
      user.load(1, { lang: 'fr' }),
      user.load(2),
    ])
    expect(rows.map(({ name }) => name)).toEqual(['v2', 'v2', 'v2', 'v1'])
    expect([user.get(1).name, db.calls.slice(2)]).toEqual(['v2', [[1], [1]]])
    expect((await read(cache, 'user', 1)).name).toBe('v1')
  })

  test('splits only its misses by maxBatchSize, and leaves when batchScheduleFn says', async () => {
    const db = users(6)
    const dispatches = []
    const { cache } = local({
      user: defineLoader({ fetch: db.fetch, maxBatchSize: 2, batchScheduleFn: (go) => dispatches.push(go) }),
    })
    await cache.set('user', 2, { id: 2, name: 'v1' })
    const { user } = await cache.forRequest()
    const early = user.loadMany([1, 2])
    await flush()
    const late = user.loadMany([3, 4])
    expect(db.calls).toEqual([])
    dispatches.pop()()
    expect([...(await early), ...(await late)]).toEqual(db.all().slice(0, 4))
    expect(db.calls).toEqual([[1, 3], [4]])
  })

  test('keeps its answer when the entry is evicted, replaced or expired', async () => {
    const db = users()
    const { cache, clock } = local(
      { user: defineLoader({ fetch: db.fetch, ttl: '1m' }) },
      { memory: { maxEntries: 1 } },
    )
    await read(cache, 'user', 1)
    const [first, second] = [await cache.forRequest(), await cache.forRequest()]
    const row = first.user.get(1)
    expect([second.user.get(1), first.user.get(1)]).toEqual([row, row])
    await clock.advance(60_000)
    expect(first.user.get(1)).toBe(row)
    await read(cache, 'user', 2)
    db.put({ id: 1, name: 'v2' })
    await read(cache, 'user', 1)
    expect(second.user.get(1)).toBe(row)
    expect(second.user.clearAll().get(1).name).toBe('v2')
  })

  test('sees an entry expire that it has not read yet', async () => {
    const { cache, clock } = local({ user: defineLoader({ fetch: users().fetch, ttl: '1m' }) })
    await readMany(cache, 'user', [1, 2])
    const { user } = await cache.forRequest()
    expect(user.get(1)).not.toBeInstanceOf(Promise)
    await clock.advance(60_000)
    await expect(user.get(2)).resolves.toEqual({ id: 2, name: 'v1' })
  })

  test('can be handed to map, as a DataLoader can', async () => {
    const db = users()
    const { user } = await local({ user: defineLoader({ fetch: db.fetch }) }).cache.forRequest()
    expect(await Promise.all([1, 2, 3].map(user.load, user))).toEqual(db.all())
  })

  test('sends an ID once even if it is cleared between two loads', async () => {
    const fetch = (ids) => ids.map((team) => ({ team }))
    const { cache } = local({ members: defineLoader({ fetch, groupBy: (row) => row.team }) })
    const { members } = await cache.forRequest()
    const lists = await Promise.all([members.load(1), members.clear(1).clear(null).load(1)])
    expect(
      [...lists, ...(await cache.refreshMany('members', [1, '1'])).values].map((list) => list.length),
    ).toEqual([1, 1, 1, 1])
  })

  test('accepts a promise for each ID from a batch function', async () => {
    const broken = new Error('broken')
    const batch = (ids) => ids.map(async (id) => (id === 2 ? Promise.reject(broken) : { id }))
    const { cache } = local({ user: defineLoader({ batch }) })
    expect(await readMany(cache, 'user', [1, 2])).toEqual([{ id: 1 }, broken])
    expect((await cache.forRequest()).user.get(1)).toEqual({ id: 1 })
  })

  test('shares the IDs that overlap with another request in flight', async () => {
    const db = users()
    const { cache } = local({ user: defineLoader({ fetch: db.fetch }) })
    const paused = db.pauseNext()
    const first = readMany(cache, 'user', [1, 2])
    await paused.reached
    const second = readMany(cache, 'user', [2, 3])
    await flush()
    paused.open()
    expect((await first)[1]).toBe((await second)[0])
    expect(db.calls).toEqual([[1, 2], [3]])
  })

  test('gives an unshared loader its context, and caches nothing', async () => {
    const row = new (class Unregistered {})()
    const seen = []
    const batch = (ids, { context }) => {
      seen.push(context.viewer)
      return ids.map(() => row)
    }
    const { cache } = local({ own: defineLoader({ batch, shared: false }) })
    const [first, second] = await Promise.all([
      cache.forRequest({ viewer: 1 }),
      cache.forRequest({ viewer: 2 }),
    ])
    expect(await Promise.all([first.own.load(1), second.own.load(1), first.own.load(1)])).toEqual([
      row,
      row,
      row,
    ])
    expect(first.own.get(1)).toBe(row)
    await cache.invalidate({ own: 1 })
    await first.own.load(1)
    expect(seen).toEqual([1, 2, 1])
    expect(Object.isFrozen(row)).toBe(false)
  })

  test('times out a stuck fetch, aborts its signal, and lets the next read fetch anew', async () => {
    const signals = []
    const batch = (ids, { signal }) => (signals.push(signal) === 1 ? new Promise<never>(() => {}) : ids)
    const { cache, clock } = local({ slow: defineLoader({ batch, timeout: '2s' }) })
    const waiters = [1, 2].map(() => failureOf(() => read(cache, 'slow', 1)))
    await clock.advance(2000)
    for (const error of await Promise.all(waiters)) {
      expect(error).toMatchObject({ code: 'FETCH_TIMEOUT', message: expect.stringContaining('"slow"') })
    }
    expect(await read(cache, 'slow', 1)).toBe(1)
    expect(signals.map((signal) => signal.aborted)).toEqual([true, false])
  })
})

describeStores('loading', (newWorld) => {
  test('each level is asked only for what the one above lacks, and the next field is one batch', async () => {
    const world = newWorld()
    const ids = [1, 2, 3, 4, 5, 6, 7, 8, 9]
    const posts = table(...ids.map((id) => ({ id, authorId: id })))
    const authors = users(9)
    const loaders = {
      post: defineLoader({ fetch: posts.fetch }),
      user: defineLoader({ fetch: authors.fetch }),
    }
    const [a, b] = [world.server(loaders), world.server(loaders)]
    await readMany(a, 'post', [1, 2, 3])
    await readMany(b, 'post', [4, 5, 6])
    await world.settled()
    posts.calls.length = world.calls.length = 0

    const { post, user } = await a.forRequest()
    await Promise.all(ids.map(async (id) => user.load((await post.load(id)).authorId)))
    await world.settled()
    expect(posts.calls).toEqual([[7, 8, 9]])
    expect(authors.calls).toEqual([ids])
    expect(world.calls.map((call) => call.method).sort()).toEqual([
      'catchUp',
      'read',
      'read',
      'write',
      'write',
    ])
    expect(world.calls[1].args[2][0].ids).toEqual(['4', '5', '6', '7', '8', '9'])
  })

  test('each variant is one batch, whatever the order of its properties', async () => {
    const world = newWorld()
    const calls = []
    const fetch = (ids, { args }) => {
      calls.push([ids, args.status])
      return ids.filter((id) => id !== 3).map((userId) => ({ userId, status: args.status }))
    }
    const loaders = { orders: defineLoader({ fetch, groupBy: (order) => order.userId }) }
    const load = async (cache, ...variants) => {
      const { orders } = await cache.forRequest()
      return Promise.all(variants.map((args) => orders.loadMany([1, 2, 3], args)))
    }
    const first = await load(world.server(loaders), { status: 'open', n: 5 }, { status: 'closed', n: 5 })
    expect(first[1]).toEqual([[{ userId: 1, status: 'closed' }], [{ userId: 2, status: 'closed' }], []])
    await world.settled()
    const reordered = [
      { n: 5, status: 'open', after: undefined },
      { n: 5, status: 'closed' },
    ]
    expect(await load(world.server(loaders), ...reordered)).toEqual(first)
    expect(calls).toEqual([
      [[1, 2, 3], 'open'],
      [[1, 2, 3], 'closed'],
    ])
  })

  test('tenants share a public row, and never a scoped one', async () => {
    const world = newWorld()
    const db = users()
    const scopes = []
    const batch = (ids, { scope }) => {
      scopes.push(scope)
      return ids.map((id) => `${scope} ${id}`)
    }
    const cache = world.server({
      secret: defineLoader({ batch, scope: (context: { token: string }) => context.token }),
      user: defineLoader({ fetch: db.fetch }),
    })
    const load = async (token) => {
      const { secret, user } = await cache.forRequest({ token })
      return (await Promise.all([secret.load(1), user.load(1)]))[0]
    }
    expect(await Promise.all([load('red'), load('blue'), load('red')])).toEqual(['red 1', 'blue 1', 'red 1'])
    expect([scopes, db.calls]).toEqual([['red', 'blue'], [[1]]])
    const keys = world.calls.flatMap((call) => (call.method === 'read' ? call.args[2] : []))
    expect(JSON.stringify(keys)).not.toMatch(/red|blue/)

    await cache.invalidate({ secret: 1 })
    await Promise.all([load('red'), load('blue')])
    expect(scopes).toHaveLength(4)
  })

  test('a missing ID is fetched once, until it is created', async () => {
    const world = newWorld()
    const db = users()
    const loaders = { user: defineLoader({ fetch: db.fetch }) }
    const [a, b] = [world.server(loaders), world.server(loaders)]
    expect(await read(a, 'user', 9)).toBeNull()
    await world.settled()
    expect([await read(a, 'user', 9), await read(b, 'user', 9)]).toEqual([null, null])
    expect(db.calls).toEqual([[9]])
    db.put({ id: 9, name: 'new' })
    await b.invalidate({ user: 9 })
    expect(await read(a, 'user', 9)).toEqual({ id: 9, name: 'new' })
  })

  test('an error fails one ID, is not cached, and frees its lease', async () => {
    const world = newWorld()
    const calls = []
    const broken = new Error('broken')
    const fetch = (ids) => {
      if (calls.push(ids) === 2) throw broken
      return new Map(ids.map((id) => [id, id === 2 && calls.length === 1 ? broken : { id }]))
    }
    const loaders = { user: defineLoader({ fetch }) }
    const [a, b] = [1, 2].map(() => world.server(loaders, { leaseWait: '1h' }))
    expect(await readMany(a, 'user', [1, 2, 3])).toEqual([{ id: 1 }, broken, { id: 3 }])
    expect(await readMany(b, 'user', [1, 2, 3])).toEqual([{ id: 1 }, broken, { id: 3 }])
    expect(await readMany(a, 'user', [1, 2, 3])).toEqual([{ id: 1 }, { id: 2 }, { id: 3 }])
    expect(calls).toEqual([[1, 2, 3], [2], [2]])
  })

  test('a server fetches for itself once it has waited long enough for a lease', async () => {
    const world = newWorld()
    const db = users()
    const loaders = { user: defineLoader({ fetch: db.fetch }) }
    const paused = db.pauseNext()
    const stuck = read(world.server(loaders, { leaseWait: '1h' }), 'user', 1)
    await paused.reached
    expect(await read(world.server(loaders, { leaseWait: 5 }), 'user', 1)).toEqual({ id: 1, name: 'v1' })
    expect(db.calls).toEqual([[1], [1]])
    paused.open()
    await stuck
  })

  test('versions keep their shapes apart and share invalidations', async () => {
    const world = newWorld()
    let name = 'v1'
    const a = world.server({ user: defineLoader({ version: 1, batch: (ids) => ids.map(() => name) }) })
    const b = world.server({ user: defineLoader({ version: 2, batch: (ids) => ids.map(() => ({ name })) }) })
    expect(await read(a, 'user', 1)).toBe('v1')
    await world.settled()
    expect(await read(b, 'user', 1)).toEqual({ name: 'v1' })
    name = 'v2'
    await a.invalidate({ user: 1 })
    expect([await read(a, 'user', 1), await read(b, 'user', 1)]).toEqual(['v2', { name: 'v2' }])
  })

  test('a large batch is one fetch, and several calls of the store', async () => {
    const world = newWorld()
    const db = users(12_000)
    const ids = db.all().map((row) => row.id)
    const cache = world.server({ user: defineLoader({ fetch: db.fetch }) }, { memory: false })
    for (let round = 0; round < 2; round++) {
      expect(await readMany(cache, 'user', ids)).toEqual(db.all())
      await world.settled()
    }
    expect(db.calls).toEqual([ids])
    expect(cache.stats().user.store).toEqual({ hits: 12_000, misses: 12_000 })
  })
})
