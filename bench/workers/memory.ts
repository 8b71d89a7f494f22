import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { createCache, defineLoader, type FetchInfo } from 'freshloader'
import { connect } from '../contenders/contender.js'
import { range } from '../harness/statistics.js'
import { inChunks, patientStore } from './fresh.js'
import { SHAPES, type Shape, type ShapeName } from './shapes.js'

export interface Config {
  readonly port: number
  readonly shape: ShapeName
}

export interface Usage {
  readonly entries: number
  /** Bytes of heap and of array buffers that the cache keeps alive. */
  readonly heap: number
}

export interface Api {
  /** Caches this many values. `values` is the part of the heap that stays when only they are kept. */
  overhead(entries: number): Promise<Usage & { readonly values: number }>
  /** Reads twice as much as the budget holds. A second call reads what the first left in Redis. */
  budget(maxBytes: number): Promise<Usage & { readonly fetched: number }>
}

interface Filled {
  read(numbers: number[]): Promise<unknown[]>
  memory(): { entries: number; evictions: number }
  close(): Promise<unknown>
}

export async function start({ port, shape: name }: Config): Promise<Api> {
  const { make, dependsOn, variants = 1 }: Shape = SHAPES[name]
  const redis = await connect({ port })
  let fetched = 0

  const open = (maxBytes: number, namespace?: string): Filled => {
    const item = defineLoader({
      batch: (ids: readonly number[], { args }: FetchInfo<{ page?: number }>) => {
        fetched += ids.length
        // The clone gives each value flat strings of its own, as a database driver does.
        return structuredClone(ids.map((id) => make(id * variants + (args.page ?? 0))))
      },
      dependsOn: dependsOn && ((_: unknown, id: number) => ({ part: dependsOn(id) })),
      ttl: '1h',
    })
    const part = defineLoader({ batch: (ids: readonly number[]) => ids })
    const memory = { maxEntries: 10_000_000, maxBytes }
    const cache = createCache({ ...patientStore(redis, namespace), loaders: { item, part }, memory })
    return {
      async read(numbers) {
        const loaders = await cache.forRequest()
        const argsOf = (at: number): { page?: number } => (variants > 1 ? { page: at % variants } : {})
        return Promise.all(numbers.map((at) => loaders.item.load(Math.floor(at / variants), argsOf(at))))
      },
      memory: () => cache.stats().item.memory,
      close: () => cache.close(),
    }
  }

  const heap = async (): Promise<number> => {
    for (let pass = 0; pass < 4; pass++) {
      await redis.ping()
      await sleep(30)
      globalThis.gc?.()
    }
    const { heapUsed, arrayBuffers } = process.memoryUsage()
    return heapUsed + arrayBuffers
  }

  /** In a function of its own, so that nothing refers to the cache once it has returned. */
  const measure = async (
    maxBytes: number,
    fill: (cache: Filled) => Promise<void>,
    namespace?: string,
  ): Promise<Usage> => {
    const cache = open(maxBytes, namespace)
    await fill(cache)
    const usage = { heap: await heap(), entries: cache.memory().entries }
    await cache.close()
    return usage
  }

  // Compiled code lives on the heap too, and must be there before the baseline is taken.
  for (const _ of range(2)) await measure(2 ** 20, (cache) => inChunks(3000, cache.read), 'warm-up')

  return {
    async overhead(entries) {
      const kept = new Array<unknown>(entries).fill(null)
      const before = await heap()
      const full = await measure(2 ** 32, (cache) =>
        inChunks(entries, async (numbers) => {
          await cache.read(numbers)
          // These are hits, so they are the very objects that memory holds.
          for (const [at, value] of (await cache.read(numbers)).entries()) kept[numbers[at] as number] = value
        }),
      )
      assert.equal(full.entries, entries)
      const withValues = await heap()
      kept.fill(null)
      const after = await heap()
      assert.ok(after - before < 2 ** 20 + 0.02 * (full.heap - before), 'A closed cache must be collected.')
      return { entries: kept.length, heap: full.heap - after, values: withValues - after }
    },

    async budget(maxBytes) {
      fetched = 0
      const before = await heap()
      const full = await measure(maxBytes, async (cache) => {
        for (let first = 0, memory = cache.memory(); memory.evictions <= memory.entries; first += 500) {
          await cache.read(range(500, first))
          memory = cache.memory()
          assert.ok(memory.entries > 0, 'Values must be cached.')
        }
      })
      return { entries: full.entries, heap: full.heap - before, fetched }
    },
  }
}
