import { messageOf } from '../../errors.js'
import type { Driver } from './clients/driver.js'

/** Redis understood a command and will not run it, for a reason that is neither a permission nor passing. */
export class Refusal extends Error {}

/** A client that knows one node was sent to another. */
export class WrongNode extends Error {}

const CAUSES: readonly (readonly [RegExp, string])[] = [
  [/\bOOM\b/, 'Redis is out of memory. Raise maxmemory or set an eviction policy'],
  [/READONLY/, 'Redis is a read-only replica. Connect to the primary'],
  [
    /NOPERM|ACL failure|can't (run this command|access at least one)/,
    'the Redis user lacks an ACL permission. Grant those listed in docs/redis.md',
  ],
  [/NOAUTH|WRONGPASS/, 'Redis refused the credentials'],
  [/MISCONF|NOREPLICAS/, 'Redis is refusing writes. See its log'],
]

const PASSING = /^(LOADING|BUSY|CLUSTERDOWN|MASTERDOWN|TRYAGAIN|ASK)\b/

/** Whether the error is an answer of Redis that the same command would get again. */
export function isLasting(error: unknown): boolean {
  return Object(error).name === 'ReplyError' && !PASSING.test(messageOf(error))
}

/** Makes a new error: the client's own lists the command's arguments, which hold cached values. */
export function explain(error: unknown, driver: Driver): Error {
  const message = messageOf(error)
  if (!driver.followsRedirects && message.startsWith('MOVED')) {
    return new WrongNode(
      'Redis is one node of a Cluster, and other nodes serve some of the keys. Connect with createCluster of node-redis or ' +
        `new Cluster([{ host, port }]) of ioredis, or give the command --cluster (${message})`,
    )
  }
  const cause = CAUSES.find(([pattern]) => pattern.test(message))?.[1] ?? driver.whyClosed()
  if (cause) return new Error(`${cause} (${message})`)
  return isLasting(error) ? new Refusal(message) : new Error(message)
}
