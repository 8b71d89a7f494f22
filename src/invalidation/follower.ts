import type { Listener } from '../observe/observers.js'

/** All that the core knows of following a database. The code comes with the option `changes`, so others do not load it. */
export interface Follower {
  /** False while the store may hold entries that a commit has made stale, beyond those of `delivering`. */
  readonly isInStep: boolean
  /** Set while the store is being told of a commit. A read of the store waits for it, and then looks at `isInStep`. */
  readonly delivering: Promise<void> | undefined
  /** When the latest check that worked was sent. */
  readonly checkedAt: number
  /** As `Coherence.horizon`, for the database. A request's own `maxStaleness` can shorten `maxLag`. */
  horizon(maxStaleness: number | undefined, listener: Listener | undefined): number | Promise<number>
  /** Applies every commit up to now, and resolves with whether it could. Never rejects. */
  check(): Promise<boolean>
  /** The same after a write, whose request must not read old values whatever happens. Says whether it is delivered. */
  afterWrite(listener?: Listener): Promise<boolean>
  /** `cache.sync`. */
  sync(): Promise<boolean>
}

declare const SOURCE: unique symbol

/** A database to follow, such as the result of `postgresChanges`. */
export interface Changes {
  /** Keeps other objects out. It does not exist at run time. */
  readonly [SOURCE]: true
}

/** The method of `Changes` that makes a cache's follower. In the global registry, as either build may have made it. */
export const FOLLOW = Symbol.for('freshloader.follow')
