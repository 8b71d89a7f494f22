import assert from 'node:assert/strict'
import { createCache, defineLoader, type FetchInfo } from 'freshloader'
import { connect } from '../contenders/contender.js'
import type { Runner } from '../harness/interleave.js'
import { median, range } from '../harness/statistics.js'
import { inChunks, patientStore } from './fresh.js'

export interface Config {
  readonly port: number
  /** How many entries the cache holds beside the variants. */
  readonly entries: number
  /** Each round caches this many variants of one ID, and one variant of another. */
  readonly variants: number
  /** What is invalidated on the clock. */
  readonly target: 'entries' | 'many variants' | 'one variant'
}

const CALLS = 200

/** A round gives the microseconds of an invalidation and of the catch-up that follows it. */
export async function start({ port, entries, variants, target }: Config): Promise<Runner<number>> {
  let fetched = 0
  const item = defineLoader({
    fetch: (ids: readonly number[], { args }: FetchInfo<{ page?: number }>) => {
      fetched += ids.length
      return ids.map((id) => ({ id, page: args.page }))
    },
    ttl: '1h',
  })
  const redis = await connect({ port })
  const memory = { maxEntries: 2 * (entries + variants), maxBytes: 2 ** 32 }
  const cache = createCache({ ...patientStore(redis), loaders: { item }, memory })

  const load = async (ids: number[]): Promise<unknown> => (await cache.forRequest()).item.loadMany(ids)
  const timed = async (id: number): Promise<number> => {
    const began = performance.now()
    const { delivered } = await cache.invalidate({ item: id })
    await cache.forRequest()
    const elapsed = performance.now() - began
    assert.ok(delivered)
    return 1000 * elapsed
  }

  let next = 0
  const invalidateEntries = async (): Promise<number> => {
    const ids = range(CALLS).map(() => (next++ * 7919) % entries)
    const times: number[] = []
    for (const id of ids) times.push(await timed(id))
    fetched = 0
    await load(ids)
    assert.equal(fetched, CALLS, 'Every invalidated ID must be fetched again.')
    await redis.ping()
    return median(times)
  }

  // Both sides fill the same entries first, and differ only in which ID they time.
  const invalidateVariants = async (): Promise<number> => {
    const [many, one] = [-1, -2]
    fetched = 0
    await inChunks(variants, async (pages) => {
      const loaders = await cache.forRequest()
      await Promise.all(pages.map((page) => loaders.item.load(many, { page })))
    })
    await load([one])
    assert.equal(fetched, variants + 1, 'Every invalidated variant must be fetched again.')
    // These take the wake of the fill, which would otherwise land on the one call that is timed.
    for (let call = 0; call < CALLS; call++) await timed(-3)
    const time = await timed(target === 'many variants' ? many : one)
    await timed(target === 'many variants' ? one : many)
    return time
  }

  await inChunks(entries, load)
  assert.equal(cache.stats().item.memory.entries, entries)

  return {
    async round(ms) {
      const times: number[] = []
      const began = performance.now()
      do times.push(await (target === 'entries' ? invalidateEntries() : invalidateVariants()))
      while (performance.now() - began < ms)
      return median(times)
    },
    verify: async () => JSON.stringify(await load([0, 1, 2])),
  }
}
