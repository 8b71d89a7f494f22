import { createCache, defineLoader, type Loader } from 'freshloader'
import { redisStore } from 'freshloader/redis'
import { type Contender, connect, mapValues, type Stack } from './contender.js'

type Reader = Loader<string, unknown>

/** On the Redis store, with default settings apart from `tuning`. */
export function freshloader(
  method: 'get' | 'load',
  tuning?: { catchUp?: 'push'; maxStaleness?: '1s' | 0 },
  /** Connects another client than ioredis, which then only inspects and flushes Redis for the harness. */
  connectStore?: (port: number) => Promise<Parameters<typeof redisStore>[0]>,
): Contender {
  return async ({ port, sources, memory }): Promise<Stack<Reader>> => {
    const redis = await connect({ port })
    const cache = createCache({
      namespace: 'bench',
      loaders: mapValues(sources, (batch) => defineLoader({ batch })),
      store: redisStore((await connectStore?.(port)) ?? redis),
      memory: memory ? undefined : false,
      ...tuning,
    })
    return {
      redis,
      request: () => cache.forRequest(),
      read: method === 'get' ? (loader, id) => loader.get(id) : (loader, id) => loader.load(id),
      invalidate: (name, ids) => cache.invalidate({ [name]: ids }),
      forget: () => cache.clear(),
    }
  }
}
