import { defineLoader } from 'freshloader'
import { expect, test } from 'vitest'
import { flush } from '../support/clock.js'
import { gate } from '../support/gate.js'
import { local, read, readMany } from '../support/local.js'
import { users } from '../support/source.js'
import { embeddedWorld } from '../support/world.js'
import { over } from './over.js'

test('a new version of an input reaches the derived loader', async () => {
  const world = embeddedWorld()
  const deploy = (version, price) => {
    const item = defineLoader({ version, batch: (ids) => ids.map((id) => ({ id, price })) })
    const total = defineLoader({
      uses: { item },
      derive: async (id, { loaders }) => (await loaders.item.load(id)).price,
    })
    return world.server({ item, total })
  }
  await read(deploy(1, 5), 'total', 1)
  await world.settled()
  const next = deploy(2, 500)
  expect([(await read(next, 'item', 1)).price, await read(next, 'total', 1)]).toEqual([500, 500])
})

test('a refreshed input reaches the derived loader', async () => {
  let now = 1
  const rate = defineLoader({
    ttl: '1h',
    jitter: 0,
    refresh: { after: '10s' },
    batch: (ids) => ids.map(() => now),
  })
  const price = defineLoader({
    ttl: '1h',
    uses: { rate },
    derive: (id, { loaders }) => loaders.rate.load(id),
  })
  const { cache, clock } = local({ rate, price })
  await read(cache, 'price', 1)
  now = 2
  for (let step = 0; step < 30; step++) {
    await clock.advance(60_000)
    await read(cache, 'rate', 1)
    await read(cache, 'price', 1)
  }
  expect([await read(cache, 'rate', 1), await read(cache, 'price', 1)]).toEqual([2, 2])
})

test('a derived value made from a stale input says so', async () => {
  let isDown = false
  const user = defineLoader({
    ttl: '1s',
    staleIfError: { window: '1h' },
    batch: (ids) => {
      if (isDown) throw new Error('down')
      return ids
    },
  })
  const card = defineLoader({ uses: { user }, derive: (id, { loaders }) => loaders.user.load(id) })
  const { cache, clock } = local({ user, card })
  await read(cache, 'card', 1)
  await clock.advance(5000)
  isDown = true
  const loaders = await cache.forRequest()
  expect(await loaders.card.load(1)).toBe(1)
  expect(loaders.card.staleInfo(1)).toBeDefined()
})

test.each([
  ['get', (user) => user.get(1)],
  ['load', (user) => user.load(1)],
  ['getMany', async (user) => (await user.getMany([1]))[0]],
  ['loadMany', async (user) => (await user.loadMany([1]))[0]],
])('each derived ID has its own copy of a writable input, through %s', async (_, readRow) => {
  const user = defineLoader({ copy: true, batch: (ids) => ids.map((id) => ({ id })) })
  const author = defineLoader({
    uses: { user },
    async derive(post, { loaders }) {
      Object.assign(await readRow(loaders.user), { post })
      return readRow(loaders.user)
    },
  })
  const { cache } = local({ user, author })
  // The first pair misses the input, and the second finds it in memory.
  for (const posts of [
    ['a', 'b'],
    ['c', 'd'],
  ]) {
    expect(await readMany(cache, 'author', posts)).toEqual(posts.map((post) => ({ id: 1, post })))
  }
})

test('a derived value does not carry the miss of one form of an ID to another, in either level', async () => {
  const world = embeddedWorld()
  const user = defineLoader({
    batch: (ids) => ids.map((id) => (typeof id === 'number' ? { name: 'Ada' } : null)),
  })
  const card = defineLoader({
    uses: { user },
    derive: async (id, { loaders }) => ({ name: (await loaders.user.load(id))?.name ?? null }),
  })
  const [a, b] = [world.server({ user, card }), world.server({ user, card })]
  expect(await readMany(a, 'card', ['1', '2'])).toEqual([{ name: null }, { name: null }])
  await world.settled()
  expect([await read(a, 'card', 1), await read(b, 'card', 2)]).toEqual([{ name: 'Ada' }, { name: 'Ada' }])
})

/** A source that compares with `===`, and has only numbers. */
const strictUser = () =>
  defineLoader({ batch: (ids) => ids.map((id) => (typeof id === 'number' ? 'Ada' : null)) })

test('what one form of an ID derives does not stand for another form that has also missed an input', async () => {
  const [user, avatar] = [strictUser(), defineLoader({ batch: (ids) => ids.map(() => null) })]
  const card = defineLoader({
    uses: { user, avatar },
    derive: (id, { loaders }) => Promise.all([loaders.user.get(id), loaders.avatar.get(id)]),
  })
  const { cache, clock } = local({ user, avatar, card })
  await read(cache, 'card', 1)
  await clock.advance(301_000)
  expect([await read(cache, 'card', '1'), await read(cache, 'card', 1)]).toEqual([
    [null, null],
    ['Ada', null],
  ])
})

test('a miss under the form that a neighbour used is not cached', async () => {
  const world = embeddedWorld()
  const user = strictUser()
  const card = defineLoader({
    uses: { user },
    derive: async (id, { loaders }) => [await loaders.user.get(id.user)],
  })
  const [first, second] = [1, 2].map(() => world.server({ user, card }))
  const id = { user: 1, lang: 'en' }
  await readMany(first, 'card', [{ user: '1', lang: 'fr' }, id])
  await world.settled()
  expect(await read(second, 'card', id)).toEqual(['Ada'])
})

test('a value that gave up waiting for an input is not cached, even if that was a hit', async () => {
  const db = users()
  const user = defineLoader({ fetch: db.fetch })
  const patience = gate()
  const name = defineLoader({
    uses: { user },
    derive: async (id, { loaders }) =>
      (await Promise.race([loaders.user.get(id), patience.pass()]))?.name ?? 'late',
  })
  const { cache } = local({ user, name })
  await read(cache, 'user', 1)
  const paused = db.pauseNext()
  const names = readMany(cache, 'name', [1, 2])
  await paused.reached
  patience.open()
  expect(await names).toEqual(['late', 'late'])
  paused.open()
  await flush()
  expect(await cache.peekMany('name', [1, 2])).toEqual([{ status: 'absent' }, { status: 'absent' }])
})

test('100 IDs make one batch on the second level when half of the first is warm', async () => {
  const [people, teams] = [users(100), users(100)]
  const ids = people.all().map(({ id }) => id)
  const [user, team] = [people, teams].map(({ fetch }) => defineLoader({ fetch }))
  const lead = defineLoader({
    uses: { user, team },
    derive: async (id, { loaders }) => loaders.user.get((await loaders.team.get(id)).id),
  })
  const { cache } = local({ user, team, lead })
  await readMany(cache, 'team', ids.slice(0, 50))
  await readMany(cache, 'lead', ids)
  expect(people.calls).toEqual([ids])
})

test.each([
  ['stays out of it', {}, 'absent'],
  ['goes there if its own levels say so', { levels: 'both' }, 'hit'],
])('what is derived from an input that is kept out of the store %s', async (_what, options, status) => {
  const world = embeddedWorld()
  const secret = defineLoader({ levels: 'memory', batch: (ids) => ids.map(() => 'token') })
  const inner = over(secret)
  const outer = over(inner, options)
  const [first, second] = [1, 2].map(() => world.server({ outer, inner, secret }))
  await read(first, 'outer', 1)
  await world.settled()
  expect([(await first.peek('outer', 1)).status, (await second.peek('outer', 1)).status]).toEqual([
    'hit',
    status,
  ])
})

test('a derived value ends with the memoryTtl of its input', async () => {
  const db = users()
  const user = defineLoader({ fetch: db.fetch, memoryTtl: '1s' })
  const { cache, clock } = local({ user, card: over(user) })
  await read(cache, 'card', 1)
  db.put({ id: 1, name: 'v2' })
  await clock.advance(1000)
  expect((await read(cache, 'card', 1)).name).toBe('v2')
})

test('a derived loader outwaits an input whose source hangs, unless it has a timeout of its own', async () => {
  const user = defineLoader({
    batch: () => new Promise(() => {}),
    fallbacks: [(ids) => ids.map(() => 'replica')],
  })
  const card = over(user)
  const { cache, clock } = local({ user, card, page: over(card), hasty: over(user, { timeout: '1s' }) })
  const results = Promise.all([read(cache, 'page', 1), read(cache, 'hasty', 1).catch(({ code }) => code)])
  await clock.advance(10_000)
  expect(await results).toEqual(['replica', 'FETCH_TIMEOUT'])
})

test('the audit also finds the stale input of a derived value', async () => {
  const db = users()
  const user = defineLoader({ fetch: db.fetch })
  const { cache, errors } = local({ user, card: over(user) }, { audit: 1 })
  await read(cache, 'card', 1)
  db.put({ id: 1, name: 'v2' })
  await read(cache, 'card', 1)
  await cache.audited()
  expect(errors).toContainEqual(expect.objectContaining({ code: 'STALE_ENTRY', loader: 'user' }))
  expect((await read(cache, 'card', 1)).name).toBe('v2')
})
