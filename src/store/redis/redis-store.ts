import { count, expecting, flag, optional, options } from '../../definition/check.js'
import type { Holder } from '../permits.js'
import type { Store } from '../store.js'
import { driverOf } from './clients/choose.js'
import type { Driver } from './clients/driver.js'
import type { RedisClient } from './clients/ioredis.js'
import type { NodeRedisClient } from './clients/node-redis.js'
import { Connection } from './connection.js'
import { RedisEntries } from './entries.js'
import { Host } from './host.js'
import { lockKey } from './keys.js'
import { RedisLog } from './log.js'
import { LOCK, UNLOCK, whole } from './lua/entries.js'
import type { Script } from './lua/script.js'
import { RedisPermits } from './push/permits.js'
import type { Cursor } from './records.js'

export interface RedisStoreOptions {
  /** About how many invalidations the log keeps. A server further behind drops its memory. Default 10,000. */
  logLength?: number
  /**
   * Keeps each script to the declared keys of one slot, as on a Cluster. Default false, with which the store does so
   * whenever Redis refuses anything else. Set it for a proxy that spreads keys over shards and refuses nothing.
   */
  sharded?: boolean
  /** What to put before each key, for node-redis 5. The other clients have this option themselves. Default none. */
  keyPrefix?: string
}

const LOG_LENGTH = 10_000

const checkOptions = options({
  logLength: optional(count, LOG_LENGTH),
  sharded: optional(flag, false),
  keyPrefix: optional(expecting<string>('a string', (value) => typeof value === 'string')),
})

/**
 * A store on standalone Redis, Sentinel or Cluster, through your client of ioredis 5 or 6, iovalkey, or node-redis 5
 * or 6. The client stays yours: the store never reconfigures or closes it. Throws INVALID_OPTION for anything but a
 * client.
 */
export function redisStore(client: RedisClient | NodeRedisClient, given?: RedisStoreOptions): Store {
  const { keyPrefix, logLength, sharded } = checkOptions(given, { path: 'redisStore options' })
  return openStore(driverOf(client, keyPrefix), 'cache', logLength, sharded)
}

/** Only a cache has to stop while Redis refuses invalidations. The command can still look at what is there. */
export function openStore(
  driver: Driver,
  user: 'cache' | 'command',
  logLength = LOG_LENGTH,
  sharded = false,
): Store {
  const connection = new Connection(driver, sharded)
  const host = new Host(connection)
  const log = new RedisLog(connection, logLength, new RedisPermits(connection, driver))
  const entries = new RedisEntries(connection)
  const onLock = async (script: Script, key: string, args: string[]): Promise<boolean> =>
    String(await connection.run({ script, keys: [key], args })) === '1'

  return {
    catchUp: (namespace, cursor, holder?: Holder) =>
      host.catchUp(namespace, async () => {
        const page = log.catchUp(namespace, cursor as Cursor | undefined, holder)
        return user === 'cache' ? (await Promise.all([page, host.assertCanInvalidate(namespace)]))[0] : page
      }),
    invalidate: (namespace, record) =>
      host.run(namespace, () => log.invalidate(namespace, record)) as Promise<void>,
    read: (namespace, cursor, reads) =>
      host.read(namespace, cursor as Cursor, () => entries.read(namespace, cursor as Cursor, reads)),
    stamp: (namespace, subjects, hold) =>
      host.run(namespace, () => entries.stamp(namespace, subjects, Math.max(1, hold))),
    write: (namespace, writes) => host.run(namespace, () => entries.write(namespace, writes)),
    lock: (namespace, name, owner, ttl) => onLock(LOCK, lockKey(namespace, name), [owner, whole(ttl)]),
    unlock: (namespace, name, owner) => onLock(UNLOCK, lockKey(namespace, name), [owner]),
  }
}
