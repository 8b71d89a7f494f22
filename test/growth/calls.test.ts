import { defineLoader } from 'freshloader'
import { embeddedStore, withMiddleware } from 'freshloader/store'
import { expect, test } from 'vitest'
import { until } from '../../services/redis.js'
import { flush, ManualClock } from '../support/clock.js'
import { deferred } from '../support/gate.js'
import { read, readMany } from '../support/local.js'
import { embeddedWorld, World } from '../support/world.js'

const range = (count: number) => Array.from({ length: count }, (_, index) => index)
const fetch = (ids: number[]) => ids.map((id) => ({ id }))

test('thousands of variants in one tick share calls, and leave room for other requests', async () => {
  let [inFlight, most] = [0, 0]
  const store = withMiddleware(embeddedStore(), async (call, next) => {
    if (call.method !== 'read') return next()
    most = Math.max(most, ++inFlight)
    // The store is slower than the cache, so reads pile up unless they are held back.
    for (let turn = 0; turn < 30; turn++) await new Promise(setImmediate)
    return next().finally(() => inFlight--)
  })
  const world = new World(() => store)
  const cache = world.server({ user: defineLoader({ fetch, tags: ['all'] }) })
  const { user } = await cache.forRequest()
  await Promise.all(range(5000).map((page) => user.load(1, { page })))
  await cache.close()
  const calls = (method) => world.calls.filter((call) => call.method === method).length
  expect([calls('read'), most]).toEqual([20, 4])
  expect(calls('stamp')).toBeLessThan(50)
  expect(world.errors).toEqual([])
})

/** Starts a read of 5,000 variants, from a store that holds each such call until the test ends it. */
async function flood() {
  const held = []
  const store = withMiddleware(embeddedStore(), (call, next) => {
    if (call.method !== 'read' || call.args[2][0].variant === '') return next()
    held.push(deferred())
    return held.at(-1).promise.then(next)
  })
  const cache = new World(() => store).server({ user: defineLoader({ fetch }) })
  const { user } = await cache.forRequest()
  const rows = Promise.all(range(5000).map((page) => user.load(1, { page })))
  await until('the first calls are at the store', () => held.length === 4)
  return { cache, held, rows }
}

test('a later request does not queue behind thousands of variants that wait for the store', async () => {
  const { cache, held, rows } = await flood()
  expect(await read(cache, 'user', 2)).toEqual({ id: 2 })
  expect(held).toHaveLength(4)
  for (let index = 0; index < 20; index++) {
    await until('the next call is at the store', () => held.length > index)
    held[index].resolve()
  }
  expect(await rows).toHaveLength(5000)
})

test('once a read has failed, the other variants stop waiting for the store in turns', async () => {
  const { held, rows } = await flood()
  await flush()
  expect(held).toHaveLength(4)
  held[0].reject(new Error('down'))
  await until('all calls are at the store', () => held.length === 20)
  for (const call of held) call.reject(new Error('down'))
  expect(await rows).toEqual(range(5000).map(() => ({ id: 1 })))
})

test('when a part of a large read fails, the leases of the other parts are given back', async () => {
  let reads = 0
  const shared = embeddedStore({ clock: new ManualClock() })
  const failing = withMiddleware(shared, (call, next) =>
    call.method === 'read' && ++reads === 2 ? Promise.reject(new Error('down')) : next(),
  )
  const world = new World(() => shared)
  const loaders = { user: defineLoader({ fetch }) }
  await readMany(world.server(loaders, { store: failing }), 'user', range(1500))
  await until('both parts are back', () => world.calls.filter((call) => call.method === 'write').length === 2)
  await world.settled()
  // On this clock, a wait for a lease would never end.
  expect(
    await readMany(world.server(loaders, { clock: new ManualClock() }), 'user', range(1500)),
  ).toHaveLength(1500)
})

test('the embedded store gives the event loop turns during a large job, and in a long log', async () => {
  const world = embeddedWorld()
  const loaders = { user: defineLoader({ fetch }) }
  const [a, b] = [world.server(loaders, { memory: false }), world.server(loaders)]
  await read(b, 'user', -1)
  let [seen, most, running] = [0, 0, true]
  const onTurn = () => {
    most = Math.max(most, world.calls.length - seen)
    seen = world.calls.length
    if (running) setImmediate(onTurn)
  }
  onTurn()
  await readMany(a, 'user', range(20_000))
  await world.settled()
  await a.invalidate({ user: range(20_000) })
  const before = world.calls.length
  await b.forRequest()
  running = false
  expect(world.calls.length - before).toBe(4)
  expect(most).toBeLessThanOrEqual(10)
  expect(await b.peek('user', -1)).toMatchObject({ level: 'memory' })
})

test('close waits for the fills of a large batch that has just been answered', async () => {
  const world = embeddedWorld()
  const file = defineLoader({
    fetch: (ids: number[]) => ids.map((id) => ({ id, text: 'x'.repeat(2_000_000) })),
  })
  const cache = world.server({ file })
  await readMany(cache, 'file', range(2))
  await cache.close()
  expect(world.calls.filter((call) => call.method === 'write')).toHaveLength(2)
})
