import { defineLoader } from 'freshloader'
import { expect, onTestFinished, test, vi } from 'vitest'
import { until } from '../../services/redis.js'
import { Queue } from '../../src/memory/entry.js'
import { local, read, readMany } from '../support/local.js'
import { embeddedWorld } from '../support/world.js'

const range = (count: number, start = 0) => Array.from({ length: count }, (_, index) => start + index)
const COUNT = 20_000

/** Stops the timer that frees dropped entries, so that a test sees them while they wait. */
function holdFreeing() {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] })
  onTestFinished(() => void vi.useRealTimers())
}

/** Counts the entries that memory takes out of its queues, which no public figure shows. */
function countUnlinks() {
  const spy = vi.spyOn(Queue.prototype, 'unlink')
  onTestFinished(() => spy.mockRestore())
  return () => spy.mock.calls.length
}

function shop() {
  const source = { version: 1 }
  const fetch = (ids: number[]) => ids.map((id) => ({ id, version: source.version }))
  const product = defineLoader({
    fetch,
    levels: 'memory',
    tags: (row) => (row.id < COUNT ? ['sale'] : ['other']),
    dependsOn: (row) => ({ brand: row.id < COUNT ? row.id : [] }),
  })
  return { source, loaders: { product, brand: defineLoader({ fetch }) } }
}

const versions = async (cache, ids) =>
  new Set((await readMany(cache, 'product', ids)).map((row) => row.version))

test.each([
  ['a tag', (cache) => cache.invalidate({ $tags: 'sale' })],
  ['a whole loader', (cache) => cache.invalidate({ $all: 'brand' })],
  ['many IDs', (cache) => cache.invalidate({ brand: range(COUNT) })],
])('the dependents of %s are out of reach at once, and freed in slices', async (_, invalidate) => {
  holdFreeing()
  const world = embeddedWorld()
  const { source, loaders } = shop()
  const servers = [world.server(loaders), world.server(loaders)]
  for (const cache of servers) await readMany(cache, 'product', range(COUNT + 1))
  const unlinks = countUnlinks()
  source.version = 2
  await invalidate(servers[0])
  await servers[1].forRequest()
  expect(unlinks()).toBeLessThan(2000)

  for (const cache of servers) {
    expect(await versions(cache, range(100, COUNT - 100))).toEqual(new Set([2]))
    expect(await versions(cache, [COUNT])).toEqual(new Set([1]))
  }
  source.version = 3
  for (let before = -1; unlinks() > before; ) {
    before = unlinks()
    vi.advanceTimersByTime(4)
    expect(unlinks() - before).toBeLessThan(2000)
  }
  expect(unlinks()).toBe(2 * COUNT)
  for (const cache of servers) {
    expect(await versions(cache, range(100, COUNT - 100))).toEqual(new Set([2]))
    expect(cache.stats().product.memory.entries).toBe(101)
  }
})

test('a second drop of a tag covers what was cached while the first was being freed', async () => {
  holdFreeing()
  const { source, loaders } = shop()
  const { cache } = local(loaders)
  await readMany(cache, 'product', range(COUNT))
  for (const version of [2, 3]) {
    source.version = version
    await cache.invalidate({ $tags: 'sale' })
    expect(await versions(cache, range(10, 5000))).toEqual(new Set([version]))
  }
  // The second list is freed first, while the first still waits.
  vi.advanceTimersByTime(4)
  expect(await versions(cache, range(COUNT))).toEqual(new Set([3]))
})

test('a running request keeps its answers through a large drop elsewhere, and sees its own', async () => {
  holdFreeing()
  const world = embeddedWorld()
  const { source, loaders } = shop()
  const [a, b] = [world.server(loaders), world.server(loaders)]
  await readMany(a, 'product', range(COUNT))
  await a.invalidate({ brand: range(2000) })
  const { product } = await a.forRequest()
  expect(product.get(COUNT - 1).version).toBe(1)
  source.version = 2
  await b.invalidate({ $tags: 'sale' })
  await a.forRequest()
  expect(product.get(COUNT - 1)).toMatchObject({ version: 1 })
  expect((await product.get(COUNT - 2)).version).toBe(2)
  source.version = 3
  await a.invalidate({ $tags: 'sale' })
  expect((await product.get(COUNT - 1)).version).toBe(3)
})

test('a dropped loader is freed without further traffic', async () => {
  const { cache } = local(shop().loaders)
  await readMany(cache, 'brand', range(COUNT))
  const unlinks = countUnlinks()
  await cache.invalidate({ $all: 'brand' })
  expect(unlinks()).toBe(0)
  await until('all are freed', () => unlinks() === COUNT)
})

test('making room in one partition does not free all that another has dropped', async () => {
  holdFreeing()
  const fetch = (ids: number[]) => ids.map((id) => ({ id }))
  const { cache } = local(
    { many: defineLoader({ fetch }), few: defineLoader({ fetch, partition: 'small' }) },
    { memory: { partitions: { small: { maxEntries: 1 } } } },
  )
  await readMany(cache, 'many', range(COUNT))
  await read(cache, 'few', 1)
  await cache.invalidate({ $all: 'many' })
  const unlinks = countUnlinks()
  await read(cache, 'few', 2)
  expect(unlinks()).toBeLessThan(5000)
})

test('an eviction does not go round all entries when all have been read again', async () => {
  const { cache } = local(shop().loaders, { memory: { maxEntries: 50_000 } })
  for (const _ of ['fill', 'hit']) await readMany(cache, 'brand', range(50_000))
  const unlinks = countUnlinks()
  await read(cache, 'brand', -1)
  expect(unlinks()).toBeLessThanOrEqual(10_001)
})
