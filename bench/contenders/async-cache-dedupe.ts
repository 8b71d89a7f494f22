import { createCache } from 'async-cache-dedupe'
import {
  batched,
  type Contender,
  call,
  connect,
  MAX_ENTRIES,
  mapValues,
  type Read,
  TTL_MS,
} from './contender.js'

/** It has one level. Memory is the faster; only Redis lets an invalidation reach other servers. */
export function asyncCacheDedupe(type: 'memory' | 'redis'): Contender {
  return async (setup) => {
    const redis = type === 'redis' ? await connect(setup, { enableAutoPipelining: true }) : undefined
    const cache = createCache({
      ttl: TTL_MS / 1000,
      storage: redis
        ? { type: 'redis', options: { client: redis } }
        : { type: 'memory', options: { size: MAX_ENTRIES } },
    })
    const readers = mapValues(
      setup.sources,
      (source, name) => (cache.define(name, batched(source))[name] as Read).bind(cache) as Read,
    )
    return {
      redis,
      request: () => readers,
      read: call,
      // Clearing by key is cheaper than references, which would add writes to every fill.
      invalidate: (name, ids) => Promise.all(ids.map((id) => cache.clear(name, id))),
      forget: () => cache.clear(),
    }
  }
}
