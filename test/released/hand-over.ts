import { randomUUID } from 'node:crypto'
import { createCache } from 'freshloader'
import { redisStore } from 'freshloader/redis'
import { read } from '../support/local.js'
import { useRedis } from '../support/world.js'
import { useRelease } from './release.js'

/** Has one version cache a value and the other read it. `fetched` says whether the reader took it for a miss. */
export function useHandOver(commit: string) {
  const redis = useRedis()
  const today = { createCache, redisStore }
  const release = useRelease(commit)
  const released = () => ({ ...release().load('freshloader'), ...release().load('freshloader/redis') })

  async function handOver(versions, value, classes) {
    const namespace = randomUUID()
    let result: { value: unknown; fetched: boolean }
    for (const version of versions) {
      const store = version.redisStore(redis().client())
      const loaders = { any: { batch: () => [value] } }
      const cache = version.createCache({
        namespace,
        loaders,
        store,
        classes,
        storeTimeout: '20s',
        onError() {},
      })
      result = { value: await read(cache, 'any', 1), fetched: cache.stats().any.source.fetches > 0 }
      await cache.close()
    }
    return result
  }

  return {
    toRelease: (value, classes) => handOver([today, released()], value, classes),
    fromRelease: (value, classes) => handOver([released(), today], value, classes),
  }
}
