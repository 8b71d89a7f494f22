import { execFileSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { createCache, defineLoader } from 'freshloader'
import { LRUCache } from 'lru-cache'
import { range } from '../harness/statistics.js'

export type Policy = 'freshloader' | 'lru'

export interface Api {
  /** The share of a trace's first `limit` accesses that hit, starting from an empty cache. */
  trace(path: string, size: number, limit: number): Promise<{ accesses: number; hitRate: number }>
  /** The share of a hot set, half of the cache, that still hits after a scan of ten times the cache. */
  scan(size: number): Promise<number>
}

/** Reads the keys in turn, and returns the share that hit. */
type Replay = (keys: Int32Array | number[]) => Promise<number>

const POLICIES: Record<Policy, (size: number) => Replay> = {
  // Each access is a request of its own, so that only the shared memory can hit.
  freshloader(maxEntries) {
    let misses = 0
    const batch = (ids: readonly number[]): readonly number[] => {
      misses += ids.length
      return ids
    }
    const cache = createCache({
      loaders: { item: defineLoader({ batch, ttl: '24h' }) },
      memory: { maxEntries },
    })
    return async (keys) => {
      misses = 0
      let accesses = 0
      for (const key of keys) {
        if ((await (await cache.forRequest()).item.get(key)) !== key)
          throw new Error('A wrong value was read.')
        if (++accesses % 1000 === 0) await nextTurn()
      }
      const { entries } = cache.stats().item.memory
      if (entries > maxEntries) throw new Error(`Memory holds ${entries} entries, over its ${maxEntries}.`)
      return 1 - misses / accesses
    }
  },

  lru(max) {
    const cache = new LRUCache<number, true>({ max })
    return async (keys) => {
      let hits = 0
      for (const key of keys) {
        if (cache.get(key)) hits++
        else cache.set(key, true)
      }
      return hits / keys.length
    }
  },
}

/** One big-endian 32-bit key for each access, compressed if the name ends in `.xz`. */
function readTrace(path: string): Int32Array {
  const bytes = path.endsWith('.xz')
    ? execFileSync('xz', ['-dc', '--', path], { maxBuffer: 2 ** 31 })
    : readFileSync(path)
  if (bytes.length === 0 || bytes.length % 4 !== 0) {
    throw new Error(`Expected a trace of 4-byte keys, but ${path} holds ${bytes.length} bytes.`)
  }
  return Int32Array.from({ length: bytes.length / 4 }, (_, at) => bytes.readInt32BE(4 * at))
}

export function start({ policy }: { readonly policy: Policy }): Api {
  return {
    async trace(path, size, limit) {
      const keys = readTrace(path).subarray(0, limit)
      return { accesses: keys.length, hitRate: await POLICIES[policy](size)(keys) }
    },
    async scan(size) {
      const replay = POLICIES[policy](size)
      const hot = range(size / 2)
      for (const _ of range(3)) await replay(hot)
      await replay(range(10 * size, size))
      return replay(hot)
    },
  }
}
