import type { FreshloaderError } from '../errors.js'
import { type Changes, FOLLOW } from '../invalidation/follower.js'
import { type Clock, systemClock } from '../time.js'
import type { Classes } from '../values/classes.js'
import type { Codec } from '../values/codec.js'
import {
  anything,
  type Check,
  callback,
  checkClock,
  count,
  type Duration,
  duration,
  expecting,
  listOf,
  oneOf,
  optional,
  options,
  positiveDuration,
  record,
  share,
  text,
} from './check.js'

/** The size of the memory level, or of one of its partitions. Whichever limit is reached first applies. */
export interface MemoryBudget {
  /** Default 100,000. */
  maxEntries?: number
  /** Estimated bytes of heap. Default 64 MiB. */
  maxBytes?: number
}

/** The options of `createCache`, apart from `loaders` and `store`. */
export interface CacheTuning {
  /** Keeps applications apart in one store. Caches with the same one share entries. Required with `store`. */
  namespace?: string
  /** The database whose commits invalidate the loaders' `tables`, such as `postgresChanges(pool)`. Default: none. */
  changes?: Changes
  /** The in-process level, or `false` for none. Each partition is a further budget. Default: one budget. */
  memory?: false | (MemoryBudget & { partitions?: Readonly<Record<string, MemoryBudget>> })
  /**
   * How a request learns of other servers' invalidations. With `'request'`, the default, it asks the store. With
   * `'push'`, a busy server is told of each, and writers wait for it. Upgrade all servers before you turn that on.
   */
  catchUp?: 'request' | 'push'
  /** How long requests may skip the catch-up, and so miss other servers' invalidations. Default 0. */
  maxStaleness?: Duration
  /** How stale memory may be while the store is out of reach. 0 is strict. Default `'1s'`. */
  outageStaleness?: Duration
  /** The deadline of each call to the store. Default `'200ms'`. */
  storeTimeout?: Duration
  /** Whether a read that the store fails goes to the source, or rejects with STORE_FAILED. Default `'fall-through'`. */
  onStoreError?: 'fall-through' | 'fail'
  /** How long a miss waits for another server that is fetching the same ID. Default `'1s'`. */
  leaseWait?: Duration
  /** The share of hits, from 0 to 1, to fetch again and compare. A stale entry is dropped and reported. Default 0. */
  audit?: number
  /** How long the audit waits for the invalidation of an entry that differs from its source. Default `'5s'`. */
  auditGrace?: Duration
  /** Gets each fault that no caller sees. What it throws is ignored. Default: a rate-limited `console.warn`. */
  onError?: (error: FreshloaderError) => void
  /** Classes that values may hold, such as `{ User }`. Any other fails the read with UNREGISTERED_CLASS. */
  classes?: Classes
  /** How entries are stored. Of a list, the first writes and all read. JSON is the default and is always read. */
  codec?: Codec | readonly Codec[]
  /** Stored entries of more bytes than this are compressed. Default: none is. */
  compressAbove?: number
  limits?: {
    /** A larger value, by its estimated heap, is returned uncached and reported. Default 8 MiB. */
    maxValueBytes?: number
    /** A value with more dependencies and tags is returned uncached and reported. Default 10,000. */
    maxDependencies?: number
    /** Past this many fetches in flight, a request that has its equal share gets LIMIT_EXCEEDED. Default 10,000. */
    maxFetches?: number
    /** How many background refreshes run at once. The others wait. Default 4. */
    maxRefreshes?: number
    /** Past this many undelivered invalidations, they widen to whole loaders. Default 10,000. */
    maxUndelivered?: number
  }
  /** Gives `log` a table of `stats()` at an interval. A throw is reported. Default: off. */
  statsLog?: { every: Duration; log: (table: string) => void }
  /** For tests. Default: the process's monotonic clock. */
  clock?: Clock
}

const budget = { maxEntries: optional(count, 100_000), maxBytes: optional(count, 64 * 1024 * 1024) }
const checkBudget = options(budget)
const checkLevel = options({ ...budget, partitions: optional(record, {}) })

/** Budgets by partition, with the main one under `undefined`. Empty when there is no memory level. */
const checkMemory: Check<Map<string | undefined, ReturnType<typeof checkBudget>>> = (value, place) => {
  if (value === false) return new Map()
  const { partitions, ...main } = checkLevel(value, place)
  const budgets = new Map<string | undefined, typeof main>([[undefined, main]])
  for (const [name, given] of Object.entries(partitions)) {
    budgets.set(name, checkBudget(given, { path: `${place.path}.partitions[${JSON.stringify(name)}]` }))
  }
  return budgets
}

const checkCodecs = listOf(
  expecting<Codec>(
    'a codec: encode, decode and a name of letters, digits or hyphens other than "json"',
    (value) => {
      const { name, encode, decode } = Object(value)
      const named = typeof name === 'string' && /^[A-Za-z\d-]{1,32}$/.test(name) && name !== 'json'
      return named && typeof encode === 'function' && typeof decode === 'function'
    },
  ),
)

export const checkCacheOptions = options({
  namespace: optional(text),
  loaders: optional(record),
  store: anything,
  changes: optional(
    expecting<Changes>(
      'the result of postgresChanges(pool), from freshloader/postgres',
      (value) => FOLLOW in Object(value),
    ),
  ),
  memory: checkMemory,
  catchUp: optional(oneOf('request', 'push'), 'request'),
  maxStaleness: optional(duration, 0),
  outageStaleness: optional(duration, 1000),
  storeTimeout: optional(positiveDuration, 200),
  onStoreError: optional(oneOf('fall-through', 'fail'), 'fall-through'),
  leaseWait: optional(duration, 1000),
  audit: optional(share, 0),
  auditGrace: optional(positiveDuration, 5000),
  onError: optional(callback<(error: FreshloaderError) => void>()),
  classes: optional(record as Check<Classes>),
  codec: (value, place) => checkCodecs(value === undefined ? [] : [value].flat(), place),
  compressAbove: optional(
    expecting<number>('a number of bytes', (bytes) => typeof bytes === 'number' && bytes >= 0),
    Infinity,
  ),
  limits: options({
    maxValueBytes: optional(count, 8 * 1024 * 1024),
    maxDependencies: optional(count, 10_000),
    maxFetches: optional(count, 10_000),
    maxRefreshes: optional(count, 4),
    maxUndelivered: optional(count, 10_000),
  }),
  statsLog: optional(options({ every: positiveDuration, log: callback<(table: string) => void>() })),
  clock: optional(checkClock, systemClock),
})

export type CacheSettings = ReturnType<typeof checkCacheOptions>
