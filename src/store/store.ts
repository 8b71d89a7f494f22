/** The most IDs, entries or subjects that the cache puts in one call. It splits larger or heavier batches itself. */
export const MAX_CALL_SIZE = 500

/** One invalidation. A subject is `loader:id`, a whole `loader`, or `*` for the namespace; see docs/stores.md. */
export interface LogRecord {
  /** Names the invalidation, so that the cache that sent it knows it again. No spaces. */
  readonly origin: string
  readonly subjects: readonly string[]
}

/** What a catch-up found. */
export interface LogPage {
  /** The store's own note of how far the reader has come. It goes to the next `catchUp` and to `read`. */
  readonly cursor: unknown
  /** `complete`; `partial` when more records wait; `gap` when some may be lost, so that memory must be dropped. */
  readonly status: 'complete' | 'partial' | 'gap'
  /** In order. `null` stands for a record that cannot be read, and drops memory too. */
  readonly records: readonly (LogRecord | null)[]
  /** Says how the guarantee is weaker on this store than it should be. The cache reports each text once. */
  readonly warning?: string
}

/** A read of some IDs of one loader and variant. All text is ASCII, without spaces or braces. */
export interface StoreRead {
  readonly loader: string
  readonly variant: string
  readonly ids: readonly string[]
  /** Asks for tickets. Without it the read changes nothing. */
  readonly claim?: {
    /** An entry needs replacing when it has expired or is at least this old, in milliseconds. */
    readonly maxAge: number
    /** How long the lease on such an entry lasts, in milliseconds. */
    readonly lease: number
    /** How long its ticket stays good, at the least, in milliseconds. */
    readonly hold: number
  }
}

/** An entry that no invalidation has touched. */
export interface StoredEntry {
  readonly data: Buffer
  /** Milliseconds since it was written, by the store's clock. */
  readonly age: number
  /** Milliseconds until it expires; negative once it has. */
  readonly freshFor: number
  readonly dependencies: readonly string[]
}

/**
 * An entry from a store whose invalidations are not one step, as on a cluster. It can be read after an invalidation
 * has shown in the log, and before its stamp is gone. What is derived from it is stored only while these stamps hold.
 */
export interface StampedEntry extends StoredEntry {
  readonly idStamp?: string | undefined
  /** In the order of `dependencies`. */
  readonly stamps?: readonly string[]
}

/** The answer for one ID. */
export interface StoreSlot {
  readonly entry?: StoredEntry
  /** Present when a claim found that the entry needs replacing. It records the ID's stamps for `write`. */
  readonly ticket?: string
  /** True when someone else holds the lease. The ticket is good all the same. */
  readonly busy?: boolean
}

/** A busy slot from a store that can tell one lease from the next. */
export interface LeasedSlot extends StoreSlot {
  /** Differs for each lease under one ticket. */
  readonly lease?: number
}

/** An entry to store. */
export interface StoreFill {
  readonly data: string | Buffer
  /** Milliseconds until it expires, and until it may be deleted. */
  readonly freshFor: number
  readonly keepFor: number
  /** Subjects, each with the stamp that `stamp` returned for it. */
  readonly dependencies: readonly (readonly [subject: string, stamp: string])[]
  /** Also replaces an entry written since the ticket was issued. */
  readonly overwrite: boolean
}

/** Ends a ticket's lease and, with `fill`, stores the entry if the ticket is still good. */
export interface StoreWrite {
  readonly loader: string
  readonly variant: string
  readonly id: string
  readonly ticket: string
  readonly fill?: StoreFill
}

/**
 * The level that servers share: entries, stamps, the log and locks. A method fails by rejecting. Any call
 * may run late or twice, and must be harmless then. `freshloader/conformance` checks an implementation.
 */
export interface Store {
  /** Returns the records after `cursor`. With no cursor, the status is `gap`. */
  catchUp(namespace: string, cursor: unknown): Promise<LogPage>
  /** Deletes the subjects' stamps and appends the record to the log. */
  invalidate(namespace: string, record: LogRecord): Promise<void>
  /** Returns a slot for each ID of each read. Whole-loader invalidations count at least up to `cursor`. */
  read(namespace: string, cursor: unknown, reads: readonly StoreRead[]): Promise<StoreSlot[][]>
  /** Returns the current stamp of each subject, created if need be, and keeps it for at least `hold` ms. */
  stamp(namespace: string, subjects: readonly string[], hold: number): Promise<string[]>
  /** Returns, for each write, whether an entry was stored. */
  write(namespace: string, writes: readonly StoreWrite[]): Promise<boolean[]>
  /** Takes the lock for `ttl` ms, unless another owner has it. */
  lock(namespace: string, name: string, owner: string, ttl: number): Promise<boolean>
  /** Frees the lock only if `owner` has it, and says whether it did. */
  unlock(namespace: string, name: string, owner: string): Promise<boolean>
}

export const STORE_METHODS = ['catchUp', 'invalidate', 'read', 'stamp', 'write', 'lock', 'unlock'] as const
