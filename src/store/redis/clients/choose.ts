import { type Check, implementing, invalid } from '../../../definition/check.js'
import type { Driver } from './driver.js'
import { ioredisDriver, type RedisClient } from './ioredis.js'

const checkShape = implementing<RedisClient>('an ioredis Redis or Cluster', ['pipeline'])

/** Names the clients that are most often given in place of ioredis. */
export const driverOf: Check<Driver> = (value, place) => {
  const client = Object(value)
  if (typeof client.pipeline !== 'function' && 'isOpen' in client && 'sendCommand' in client) {
    throw invalid(
      place,
      'This is a client of node-redis (the "redis" package), and the store needs ioredis. ' +
        'Run npm install ioredis, and pass new Redis(url). The two can be used side by side.',
    )
  }
  // It keeps its keys in the client. Its class names do not survive bundling.
  if (typeof client.data?.has === 'function' && 'customCommands' in client) {
    throw invalid(
      place,
      "This is ioredis-mock, which cannot run the store's scripts. In tests, leave out the cache's " +
        '"store", or share one embeddedStore() of freshloader/store between caches.',
    )
  }
  return ioredisDriver(checkShape(value, place))
}
