import { BentoCache, bentostore } from 'bentocache'
import { memoryDriver } from 'bentocache/drivers/memory'
import { redisBusDriver, redisDriver } from 'bentocache/drivers/redis'
import { batched, type Contender, call, connect, MAX_ENTRIES, mapValues, TTL_MS } from './contender.js'

/**
 * Two tiers and the bus. `serialize: false` is its faster memory, but in 1.6 a read throws once that memory has
 * been filled from Redis, so several servers get the default.
 */
export const bentocache: Contender = async (setup) => {
  const redis = await connect(setup, { enableAutoPipelining: true })
  const store = bentostore().useL2Layer(redisDriver({ connection: redis }))
  if (setup.memory) {
    store
      .useL1Layer(memoryDriver({ maxItems: MAX_ENTRIES, serialize: !setup.alone }))
      .useBus(
        redisBusDriver({ connection: { host: '127.0.0.1', port: setup.port, enableAutoPipelining: true } }),
      )
  }
  const cache = new BentoCache({
    default: 'main',
    stores: { main: store },
    ttl: TTL_MS,
    l2CircuitBreakerDuration: '5s',
  }).use('main')

  const readers = mapValues(setup.sources, (source, name) => {
    const fetch = batched(source)
    return (id: string) => cache.getOrSet({ key: `${name}:${id}`, factory: () => fetch(id) })
  })
  return {
    redis,
    request: () => readers,
    read: call,
    invalidate: (name, ids) => cache.deleteMany({ keys: ids.map((id) => `${name}:${id}`) }),
    forget: () => cache.clear(),
  }
}
