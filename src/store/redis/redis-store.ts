import { count, flag, optional, options } from '../../definition/check.js'
import type { Holder } from '../permits.js'
import type { Store } from '../store.js'
import { driverOf } from './clients/choose.js'
import type { RedisClient } from './clients/ioredis.js'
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
}

const checkOptions = options({ logLength: optional(count, 10_000), sharded: optional(flag, false) })

/**
 * A store on standalone Redis, Sentinel or Cluster, through your ioredis 5 or 6 client. The client stays yours:
 * the store never reconfigures or closes it. Throws INVALID_OPTION for anything but a client.
 */
export function redisStore(client: RedisClient, given?: RedisStoreOptions): Store {
  return openStore(client, given, 'cache')
}

/** Only a cache has to stop while Redis refuses invalidations. The command can still look at what is there. */
export function openStore(
  client: RedisClient,
  given: RedisStoreOptions | undefined,
  user: 'cache' | 'command',
): Store {
  const driver = driverOf(client, { path: 'the client given to redisStore' })
  const { logLength, sharded } = checkOptions(given, { path: 'redisStore options' })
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
