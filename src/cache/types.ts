import type { CacheTuning } from '../definition/cache-options.js'
import type { Duration } from '../definition/check.js'
import type { Definitions, TargetId, Targets, TypesOf } from '../definition/loader-types.js'
import type { Loaders } from '../definition/request-types.js'
import type { EventFeed } from '../feeds/event-source.js'
import type { Following, FollowOptions } from '../feeds/follow-events.js'
import type { Listener } from '../observe/observers.js'
import type { PushStats } from '../observe/push-stats.js'
import type { Stats } from '../observe/stats.js'
import type { RequestOptions } from '../request/requests.js'
import type { Store } from '../store/store.js'
import type { Peeked } from './direct.js'

type NameOf<Defined> = keyof Defined & string
type Types<Defined extends Definitions, Name extends keyof Defined> = TypesOf<Defined[Name]>
type KeyOf<Defined extends Definitions, Name extends keyof Defined> = TargetId<Types<Defined, Name>['key']>
type ValueOf<Defined extends Definitions, Name extends keyof Defined> = Types<Defined, Name>['value']

/** Makes a `dependsOn` or `seeds` that names no loader of this cache a type error. */
type KnownNames<Defined extends Definitions> = {
  readonly [Name in keyof Defined]: string extends Types<Defined, Name>['names']
    ? unknown
    : Types<Defined, Name>['names'] extends keyof Defined | '$tags' | '$all'
      ? unknown
      : { unknownLoader: Exclude<Types<Defined, Name>['names'], keyof Defined | '$tags' | '$all'> }
}

export interface CacheOptions<Defined extends Definitions> extends CacheTuning {
  /** Loaders by name. Leave it out in a service that only invalidates: targets may then name any loader. */
  loaders?: Defined & NoInfer<KnownNames<Defined>>
  /** The level that servers share. Default: none, for one process. */
  store?: Store
}

/** A context that satisfies every loader's `scope` and unshared `fetch`. */
export type ContextOf<Defined extends Definitions> = {
  [Name in keyof Defined]: (context: Types<Defined, Name>['context']) => void
}[keyof Defined] extends (context: infer Context) => void
  ? Context
  : unknown

/** How an invalidation ended. */
export interface Delivery {
  /** False if it has not reached the store. It applies on this server, is reported, and is retried until it lands. */
  readonly delivered: boolean
}

/** A lock that this caller holds until it releases it or its TTL ends. */
export interface HeldLock {
  /** Resolves with false if the lock had expired or was released. Rejects with STORE_FAILED. */
  release(): Promise<boolean>
}

/** How `withLock` ended. */
type Locked<Value> = { readonly acquired: true; readonly value: Value } | { readonly acquired: false }

export interface InvalidateOptions {
  /** Sends the invalidation again after this long, for a source that is a lagging replica. Default: once only. */
  repeatAfter?: Duration
}

/** Picks the variant that a direct operation works on. */
export interface EntryOptions<Defined extends Definitions, Name extends keyof Defined> {
  /** Default: no arguments. */
  args?: Types<Defined, Name>['args']
  /** What the loader's `scope` function would return. Required if it has one. */
  scope?: Types<Defined, Name>['scope']
}

export interface SetOptions<Defined extends Definitions, Name extends keyof Defined>
  extends EntryOptions<Defined, Name> {
  /** Default: the loader's. */
  ttl?: Duration
}

type Entries<Defined extends Definitions, Name extends keyof Defined> = Iterable<
  readonly [id: KeyOf<Defined, Name>, value: ValueOf<Defined, Name>]
>

/** Ways to say what changed. None rejects because the store is down. */
export interface Invalidations<Defined extends Definitions> {
  /** Drops the targets on all servers. Call it after the commit. With a bad target it drops the rest, then rejects. */
  invalidate(targets: Targets<Defined>, options?: InvalidateOptions): Promise<Delivery>
  /** Drops every ID of a loader, and what depends on them. */
  invalidateAll(loader: NameOf<Defined>, options?: InvalidateOptions): Promise<Delivery>
  /** Drops the entries that carry any of these tags. */
  invalidateTags(tags: string | readonly string[], options?: InvalidateOptions): Promise<Delivery>
  /** Drops everything in the namespace. */
  clear(): Promise<Delivery>
  /**
   * Runs `work`, which must include the commit, and collects the targets that it passes to `invalidate`. They are
   * sent when it ends, also if it throws, since that may follow the commit. A bad target throws inside `work`.
   */
  transaction<Result>(
    work: (invalidate: (targets: Targets<Defined>) => void) => Result | PromiseLike<Result>,
    options?: InvalidateOptions,
  ): Promise<Result>
  /** Invalidates what `rule` returns for each event, until stopped or closed. Faults go to `onError`. */
  invalidateOn<Event>(
    events: EventFeed<Event>,
    rule: (
      event: Event,
    ) => Targets<Defined> | null | undefined | PromiseLike<Targets<Defined> | null | undefined>,
    options?: FollowOptions<NameOf<Defined>, Event>,
  ): Following
}

/** Operations on entries, in both levels and on all servers. A value of `null` marks an ID as missing. */
export interface DirectOperations<Defined extends Definitions> {
  /**
   * Runs `write`, which must commit and return the new value, then invalidates the ID and caches that value.
   * It only invalidates if another write overlapped, or if `write` returns `undefined` or throws.
   */
  writeThrough<Name extends NameOf<Defined>, Value extends ValueOf<Defined, Name> | undefined>(
    loader: Name,
    id: KeyOf<Defined, Name>,
    write: () => Value | PromiseLike<Value>,
    options?: SetOptions<Defined, Name>,
  ): Promise<Delivery & { readonly value: Value }>
  /** Like `writeThrough`. `write` returns one value for each ID, in order. */
  writeThroughMany<Name extends NameOf<Defined>, Value extends ValueOf<Defined, Name> | undefined>(
    loader: Name,
    ids: readonly KeyOf<Defined, Name>[],
    write: () => readonly Value[] | PromiseLike<readonly Value[]>,
    options?: SetOptions<Defined, Name>,
  ): Promise<Delivery & { readonly values: readonly Value[] }>
  /** Invalidates the ID, then caches the value. It trusts you that the value is the latest: prefer `writeThrough`. */
  set<Name extends NameOf<Defined>>(
    loader: Name,
    id: KeyOf<Defined, Name>,
    value: ValueOf<Defined, Name>,
    options?: SetOptions<Defined, Name>,
  ): Promise<Delivery>
  /** Like `set`, for `[id, value]` pairs or a Map. */
  setMany<Name extends NameOf<Defined>>(
    loader: Name,
    entries: Entries<Defined, Name>,
    options?: SetOptions<Defined, Name>,
  ): Promise<Delivery>
  /** Caches the value unless there is an entry, and says whether it did. Rejects with STORE_FAILED in an outage. */
  setIfAbsent<Name extends NameOf<Defined>>(
    loader: Name,
    id: KeyOf<Defined, Name>,
    value: ValueOf<Defined, Name>,
    options?: SetOptions<Defined, Name>,
  ): Promise<boolean>
  /** Like `setIfAbsent`, for `[id, value]` pairs or a Map. */
  setManyIfAbsent<Name extends NameOf<Defined>>(
    loader: Name,
    entries: Entries<Defined, Name>,
    options?: SetOptions<Defined, Name>,
  ): Promise<boolean[]>
  /** Says what is cached, without fetching or filling. An expired entry is absent. */
  peek<Name extends NameOf<Defined>>(
    loader: Name,
    id: KeyOf<Defined, Name>,
    options?: EntryOptions<Defined, Name>,
  ): Promise<Peeked<NonNullable<ValueOf<Defined, Name>>>>
  /** Like `peek`, for many IDs. */
  peekMany<Name extends NameOf<Defined>>(
    loader: Name,
    ids: readonly KeyOf<Defined, Name>[],
    options?: EntryOptions<Defined, Name>,
  ): Promise<Peeked<NonNullable<ValueOf<Defined, Name>>>[]>
  /** Fetches the ID now and writes it through. If the fetch fails it rejects, and the entry stays. */
  refresh<Name extends NameOf<Defined>>(
    loader: Name,
    id: Types<Defined, Name>['key'],
    options?: SetOptions<Defined, Name>,
  ): Promise<Delivery & { readonly value: ValueOf<Defined, Name> }>
  /** Like `refresh`, for many IDs. One that fails gives its `Error` in place of a value. */
  refreshMany<Name extends NameOf<Defined>>(
    loader: Name,
    ids: readonly Types<Defined, Name>['key'][],
    options?: SetOptions<Defined, Name>,
  ): Promise<Delivery & { readonly values: readonly (ValueOf<Defined, Name> | Error)[] }>
  /** Takes a lock across all servers, or resolves with `null` if it is held. Rejects with STORE_FAILED. */
  tryLock(name: string, ttl: Duration): Promise<HeldLock | null>
  /** Runs `work` if the lock is free, and then releases it. The signal aborts when the lock expires. */
  withLock<Value>(
    name: string,
    ttl: Duration,
    work: (signal: AbortSignal) => Value | PromiseLike<Value>,
  ): Promise<Locked<Value>>
}

/** What `createCache` returns. Misuse fails with a `FreshloaderError`; after `close`, its code is CLOSED. */
export interface Cache<Defined extends Definitions = Definitions>
  extends Invalidations<Defined>,
    DirectOperations<Defined> {
  /** Catches up with other servers' invalidations and returns new loaders. Call it once for each request. */
  forRequest(
    ...parameters: unknown extends ContextOf<Defined>
      ? [context?: unknown, options?: RequestOptions]
      : [context: ContextOf<Defined>, options?: RequestOptions]
  ): Promise<Loaders<Defined>>
  /**
   * Checks the database now, and applies its commits on every server. Await it once at start-up: until a check has
   * worked, it rejects with the cause and the fix. After that a failure is reported, and `delivered` is false. Without
   * `changes` it does nothing.
   */
  sync(): Promise<Delivery>
  /** Counts by loader since the cache was created. It walks memory, so call it every few seconds at most. */
  stats(): Stats<NameOf<Defined>>
  /** Catch-ups that were skipped under a permit, and how long this server's invalidations waited for other servers. */
  pushStats(): PushStats
  /**
   * For tests. Resolves once the audit has judged every hit that it has sampled. It skips the grace time, so call it
   * when your writes have been invalidated. Never rejects: findings go to `onError`.
   */
  audited(): Promise<void>
  /** Calls `listener` with every event, until the returned function is called. A throw is reported. */
  observe(listener: Listener): () => void
  /**
   * Waits for the reads, fills and delayed invalidations that are under way, then tries undelivered invalidations
   * once more. The cache stays open. Call it before a serverless platform freezes the process. Never rejects.
   */
  settle(): Promise<Delivery>
  /**
   * Stops background work, finishes pending fills and tries once more to deliver invalidations; what is left is
   * reported. It can be called again, and leaves the Redis client open.
   */
  close(): Promise<Delivery>
}

/** The type of a request's loaders: `LoadersOf<typeof cache>`. */
export type LoadersOf<Of extends { forRequest(...parameters: never): Promise<unknown> }> = Awaited<
  ReturnType<Of['forRequest']>
>
