import { callback, positiveDuration, text } from '../definition/check.js'
import type { Runtime } from '../runtime.js'
import type { StoreClient } from '../store/client/client.js'
import { uniqueName } from '../unique-name.js'
import type { Cache, HeldLock } from './types.js'

const TTL = { path: 'the TTL of a lock' }

/** The methods of a cache that take a lock across all servers. */
export function locks({ clock, shutdown }: Runtime, store: StoreClient): Pick<Cache, 'tryLock' | 'withLock'> {
  const tryLock: Cache['tryLock'] = async (given, ttl) => {
    shutdown.assertOpen()
    const name = text(given, { path: 'the name of a lock' })
    const owner = uniqueName()
    const release = (): Promise<boolean> => store.unlock(name, owner)
    const isTaken = await store.lock(name, owner, positiveDuration(ttl, TTL)).catch((error) => {
      // A call that timed out may still take the lock.
      release().catch(() => {})
      throw error
    })
    return isTaken ? { release } : null
  }

  const withLock: Cache['withLock'] = async (name, ttl, work) => {
    callback()(work, { path: 'the work given to withLock' })
    const controller = new AbortController()
    // Started before the lock is asked for, so that it fires before the lock expires.
    const cancel = clock.schedule(() => controller.abort(), positiveDuration(ttl, TTL), 'background')
    let lock: HeldLock | null = null
    try {
      lock = await tryLock(name, ttl)
      return lock ? { acquired: true, value: await work(controller.signal) } : { acquired: false }
    } finally {
      cancel()
      // A failure has been reported, and the lock expires by itself.
      await lock?.release().catch(() => {})
    }
  }
  return { tryLock, withLock }
}
