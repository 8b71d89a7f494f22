import type { Duration } from './check.js'

/** An ID that needs no `cacheKeyFn`. `1`, `1n` and `'1'` are the same ID; a plain object is a composite one. */
export type Id = string | number | bigint | object

/** The arguments of a loader that takes none. */
export type NoArgs = Record<string, never>

/** What a shared fetch gets beside its IDs. It serves many requests, so it never sees one's context. */
export interface FetchInfo<Args = NoArgs, Scope = unknown> {
  /** The variant's arguments, frozen; `{}` when the caller gave none. */
  readonly args: Args
  /** What the loader's `scope` function returned. */
  readonly scope: Scope
  /** Aborted when the loader's `timeout` has passed. */
  readonly signal: AbortSignal
}

/** What the fetch of a `shared: false` loader gets beside its IDs. */
export interface RequestFetchInfo<Args = NoArgs, Context = unknown> {
  /** The variant's arguments, frozen; `{}` when the caller gave none. */
  readonly args: Args
  /** What was given to `forRequest`. */
  readonly context: Context
  /** Aborted when the loader's `timeout` has passed. */
  readonly signal: AbortSignal
}

export type Source<Key, Result, Args, Scope, Context, Shared> = (
  ids: readonly Key[],
  info: Shared extends false ? RequestFetchInfo<Args, Context> : FetchInfo<Args, Scope>,
) => Result | PromiseLike<Result>

export type IdType = 'integer' | 'uuid' | 'objectId' | 'case-insensitive'

type OneOrMany<T> = T | readonly T[]

/** The options that every loader takes. A throw from a function that gets a value fails the read of that ID. */
export interface LoaderOptions<Key, Value, Args, Scope, Context, Shared, Names extends string> {
  /**
   * The tables that the loader reads, for a cache with `changes`. A changed row drops the IDs that a column, each of a
   * list of columns, or the function `id` gives before and after. `true` drops the whole loader. Default: none.
   */
  tables?: {
    readonly [table: string]:
      | true
      | OneOrMany<string>
      | { readonly columns: readonly string[]; id(row: Readonly<Record<string, unknown>>): unknown }
  }
  /** How long a value is cached. 0, or 0 or less from the function, means not at all. Default `'5m'`. */
  ttl?: Duration | ((value: Value, id: Key) => Duration)
  /** How long the absence of an ID is cached. Default `'30s'`, or a fixed `ttl` if that is shorter. */
  missingTtl?: Duration
  /** The longest that memory keeps a copy before it asks the next level again. Default: the entry's TTL. */
  memoryTtl?: Duration
  /** The largest share, from 0 to 1, by which a lifetime is randomly shortened. Default 0.1. */
  jitter?: number
  /** The deadline of one fetch, after which its readers get FETCH_TIMEOUT. Default `'10s'`, on top of a derived loader's slowest input. */
  timeout?: Duration
  /** Change it when the shape of values changes: versions share invalidations but not entries. Default: none. */
  version?: string | number
  /** Keeps entries and fetches apart by, say, tenant. Reads fail with INVALID_SCOPE if it returns null or undefined. */
  scope?: (context: Context) => Scope
  /** `false` makes a plain per-request loader, whose fetch gets the context. Default `true`. */
  shared?: Shared
  /** `true` gives each request its own deep, writable copy of a value. Default `false`: requests share a frozen one. */
  copy?: boolean
  /** `false` keeps the cache's audit away from values that change by themselves. Default `true`. */
  audit?: boolean
  /** Where values are cached. Default `'both'`, or `'memory'` if derived from a loader that has that. */
  levels?: 'both' | 'memory' | 'store'
  /** The name of a budget in `memory.partitions`. Default, and for `undefined`: the main budget. */
  partition?: string | ((id: Key) => string | undefined)
  /** Targets whose invalidation drops this entry too. Null IDs are skipped. Not called for a missing ID; does not chain. */
  dependsOn?: (
    value: Value,
    id: Key,
  ) => { [Name in Names]?: OneOrMany<Id | null | undefined> } | null | undefined
  /** Tags by which `invalidateTags` drops this entry. Not called for a missing ID. */
  tags?: readonly string[] | ((value: Value, id: Key) => readonly string[])
  /** Rows inside a fetched value, by the name of the loader that should cache them too. A throw is reported. */
  seeds?: (value: Value, id: Key) => { [Name in Names]?: OneOrMany<object | null | undefined> }
  /** Says that rows may be seeded from this scoped loader into an unscoped one, for all to read. Default: it is reported once. */
  seedsArePublic?: boolean
  /**
   * What an ID is. Reads, rows and targets then use one spelling, which the source gets: a number for `'integer'`
   * (text past 2^53), otherwise lower-case text. An ID that cannot be one is missing. Default: IDs are taken as written.
   */
  idType?: IdType
  /** The GraphQL type of the values. A mutation that returns one invalidates its ID. Default: none. */
  type?: string
  /** Rewrites arguments before they become a key and reach `fetch`. A throw fails the call. */
  normalizeArgs?: (args: Args) => NoInfer<Args>
  /** Refreshes entries in the background before they expire. Default: off. */
  refresh?: {
    /** The age, shortened by `jitter`, past which a read starts a refresh. */
    after: Duration
    /** Also refreshes on a timer, until an ID has gone unread for this long. Default: off. */
    keepWarmFor?: Duration
    /** How many IDs make a batch that leaves at once. Default 100. */
    batchSize?: number
    /** How long a smaller batch waits for more IDs. Default `'50ms'`. */
    wait?: Duration
  }
  /** Serves an expired, never an invalidated, value when the source fails. Default: off. */
  staleIfError?: {
    /** How long after its expiry a value may be served. */
    window: Duration
    /** Also serves it once a read has waited this long. Default: only on failure or timeout. */
    slowAfter?: Duration
  }
  /** The most IDs in one fetch. Default: no limit. */
  maxBatchSize?: number
  /** Decides when a batch leaves, as in DataLoader. Default: at the end of the tick. */
  batchScheduleFn?: (dispatch: () => void) => void
  /** Turns a key of any kind into an ID, in reads, rows and targets alike. Default: the key is the ID. */
  cacheKeyFn?: (key: Key) => unknown
  /** The `name` property of the request's loader, as in DataLoader. Default: its name in `loaders`. */
  name?: string | null
}

declare const TYPES: unique symbol

/** What `defineLoader` returns, to be listed in the `loaders` of `createCache`. */
export interface LoaderDefinition<
  Key = unknown,
  Value = unknown,
  Args = unknown,
  Scope = unknown,
  Context = unknown,
  Names extends string = string,
> {
  /** Carries the inferred types. It does not exist at run time. */
  readonly [TYPES]: { key: Key; value: Value; args: Args; scope: Scope; context: Context; names: Names }
}

/** Loader definitions by name. */
export type Definitions = Readonly<Record<string, LoaderDefinition>>

export type TypesOf<Definition extends LoaderDefinition> = Definition[typeof TYPES]

/** GraphQL hands out strings where a database has numbers, so a target takes either. */
export type TargetId<Key> = unknown extends Key
  ? unknown
  : Key extends string | number | bigint
    ? string | number | bigint
    : Key | { readonly [Field in keyof Key]: TargetId<Key[Field]> }

/** What changed. An ID covers all of its variants, scopes and versions; an array is a list of IDs. */
export type Targets<Loaders extends Definitions = Definitions> = string extends keyof Loaders
  ? { readonly [name: string]: OneOrMany<Id> | undefined }
  : { readonly [Name in keyof Loaders]?: OneOrMany<TargetId<TypesOf<Loaders[Name]>['key']>> } & {
      /** Entries that carry one of these tags. */
      readonly $tags?: OneOrMany<string>
      /** Every ID of these loaders. */
      readonly $all?: OneOrMany<keyof Loaders & string>
    }
