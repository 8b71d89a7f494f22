import type { Redis } from 'ioredis'
import { createNotificationPair, Loader, RedisCache } from 'layered-loader'
import {
  batched,
  type Contender,
  call,
  connect,
  MAX_ENTRIES,
  mapValues,
  type Read,
  type Setup,
  type Stack,
  TTL_MS,
} from './contender.js'

/** Its bulk API must find the key in the value, which a list lacks, so values are boxed. */
interface Box {
  readonly key: string
  readonly value: unknown
}

type Sources<Value> = Pick<
  ConstructorParameters<typeof Loader<Value>>[0],
  'dataSourceGetOneFn' | 'dataSourceGetManyFn' | 'cacheKeyFromValueResolver'
>

/** Its README's advice for speed: a synchronous read of memory. Misses go through DataLoader to `getMany`. */
export const shortCircuit: Contender = async (setup): Promise<Stack<Read>> => {
  const redis = await connect(setup)
  const sources = mapValues(
    setup.sources,
    (source): Sources<Box> => ({
      cacheKeyFromValueResolver: (box) => box.key,
      dataSourceGetManyFn: async (keys) =>
        (await source(keys)).map((value, at) => ({ key: keys[at] as string, value })),
    }),
  )
  return stack(setup, redis, sources, (loader) => {
    const misses = batched(async (keys) => {
      const found = new Map<string, unknown>()
      for (const { key, value } of await loader.getMany(keys as string[])) found.set(key, value)
      return keys.map((key) => found.get(key))
    })
    return (id) => loader.getInMemoryOnly(id)?.value ?? misses(id)
  })
}

/** Its ordinary `get`, which always returns a promise and, unlike `getMany`, shares loads in flight. */
export const plainGet: Contender = async (setup): Promise<Stack<Read>> => {
  const redis = await connect(setup, { enableAutoPipelining: true })
  const sources = mapValues(
    setup.sources,
    (source): Sources<unknown> => ({ dataSourceGetOneFn: batched(source) }),
  )
  return stack(setup, redis, sources, (loader) => (id) => loader.get(id))
}

async function stack<Value>(
  setup: Setup,
  redis: Redis,
  sources: Record<string, Sources<Value>>,
  readerOf: (loader: Loader<Value>) => Read,
): Promise<Stack<Read>> {
  const loaders: Record<string, Loader<Value>> = {}
  for (const [name, source] of Object.entries(sources)) {
    // A consumer acts on every message of its connection, so each loader needs its own.
    const pair = setup.memory
      ? createNotificationPair<Value>({
          channel: name,
          publisherRedis: redis,
          consumerRedis: await connect(setup),
        })
      : undefined
    const loader = new Loader<Value>({
      ...source,
      inMemoryCache: setup.memory && { cacheType: 'lru-map', maxItems: MAX_ENTRIES, ttlInMsecs: TTL_MS },
      asyncCache: new RedisCache<Value>(redis, { prefix: name, json: true, ttlInMsecs: TTL_MS }),
      logger: { error: () => {} },
      notificationPublisher: pair?.publisher,
      notificationConsumer: pair?.consumer,
    })
    await loader.init()
    loaders[name] = loader
  }
  const readers = mapValues(loaders, readerOf)
  return {
    redis,
    request: () => readers,
    read: call,
    invalidate: async (name, ids) => loaders[name]?.invalidateCacheForMany(ids),
    forget: () => Promise.all(Object.values(loaders).map((loader) => loader.invalidateCache())),
  }
}
