import { implementing, invalid } from '../../../definition/check.js'
import type { Driver } from './driver.js'
import { ioredisDriver, type RedisClient } from './ioredis.js'
import { nodeRedisDriver } from './node-redis.js'

const place = { path: 'the client given to redisStore' }
const checkShape = implementing<RedisClient>(
  'an ioredis Redis or Cluster, or a client of iovalkey or node-redis',
  ['pipeline'],
)

export function driverOf(client: unknown, keyPrefix: string | undefined): Driver {
  const driver = recognize(client, keyPrefix)
  if (keyPrefix === undefined || keyPrefix === driver.keyPrefix) return driver
  throw invalid(
    place,
    'The "keyPrefix" of redisStore is for node-redis 5. This client has that option itself, so set it on the client instead.',
  )
}

/** Tells the libraries apart by their members, because class names do not survive bundling. */
function recognize(value: unknown, keyPrefix: string | undefined): Driver {
  const client = Object(value)
  if (typeof client.then === 'function') {
    throw invalid(place, 'This is a promise. Await it first, as in await createClient().connect().')
  }
  if (typeof client.pipeline !== 'function' && 'isOpen' in client && 'sendCommand' in client) {
    if (!('withTypeMapping' in client)) {
      throw invalid(
        place,
        'This is a client of node-redis 4 or older. Run npm install redis@5, or use ioredis.',
      )
    }
    if (!('duplicate' in client || 'getMasterNode' in client)) {
      throw invalid(
        place,
        'This is a pool or a lease of node-redis. Pass what createClient, createSentinel or createCluster returns.',
      )
    }
    return nodeRedisDriver(client, keyPrefix)
  }
  // It keeps its keys in the client.
  if (typeof client.data?.has === 'function' && 'customCommands' in client) {
    throw invalid(
      place,
      "This is ioredis-mock, which cannot run the store's scripts. In tests, leave out the cache's " +
        '"store", or share one embeddedStore() of freshloader/store between caches.',
    )
  }
  return ioredisDriver(checkShape(value, place))
}
