import { NONE } from '../collections.js'
import type { BoundLoader } from '../definition/bound-loader.js'
import { duration, LONGEST_DURATION } from '../definition/check.js'
import { ANY_MISSING, idTypesOf } from '../definition/ids.js'
import type { Item } from '../definition/variant.js'
import { Failure, FreshloaderError } from '../errors.js'
import { idSubject, widen } from '../ids/subjects.js'
import { NULLISH, type TargetParser } from '../invalidation/targets.js'
import type { Cached } from '../memory/entry.js'
import type { Runtime } from '../runtime.js'
import type { StampedEntry } from '../store/store.js'
import type { ClassRegistry } from '../values/classes.js'
import { Payloads } from '../values/codec.js'
import { flatten } from '../values/flatten.js'
import { sizeOf } from '../values/size.js'
import { hold } from '../values/template.js'
import { Sourced, type Terms } from './sourced.js'

/** The cache's own copy of a value, with all that the levels need to keep it. */
export interface Fill<Of extends Item = Item> extends Cached {
  readonly item: Of
  /** The estimated size in memory. */
  readonly bytes: number
  /** Milliseconds; 0 when the value is not to be cached. */
  readonly freshFor: number
  /** Present when the value is bound for the store. */
  readonly data: string | Buffer | undefined
  /** Present when its source has just given it with terms of its own. */
  readonly terms: Terms | undefined
}

/** What the copies of one batch have in common. */
export interface Copying {
  readonly loader: BoundLoader
  /** The time from which their lifetimes count. */
  readonly now: number
  /** Every invalidation delivered before this time is reflected in them. */
  readonly asOf: number
  /** In place of the loader's own. */
  readonly ttl?: number | undefined
}

const RAISE = 'Split it up, or raise the limit.'

/** Makes the cache's copy of a value from the source or the store, and works out its lifetimes and dependencies. */
export class Copier {
  private readonly payloads: Payloads

  constructor(
    private readonly runtime: Runtime,
    private readonly classes: ClassRegistry,
    private readonly targets: TargetParser,
  ) {
    this.payloads = new Payloads(runtime.settings.codec, runtime.settings.compressAbove, classes)
  }

  /** `copying.now` is when the read was sent, so that a copy ends before its original. Reports a corrupt entry. */
  fromStore({ loader, now, asOf }: Copying, item: Item, entry: StampedEntry): Fill | undefined {
    try {
      const { value, bytes, missingIdTypes } = this.payloads.decode(entry.data, loader)
      const { dependencies, freshFor } = entry
      const freshUntil = now + freshFor
      const refreshAt = Math.min(freshUntil, refreshTime(loader, now - entry.age))
      const keepUntil = freshUntil + staleWindow(loader)
      const stamps = loader.isInput ? stampsOf(loader, item, entry) : undefined
      return {
        item,
        value,
        bytes,
        dependencies,
        freshFor,
        refreshAt,
        freshUntil,
        keepUntil,
        asOf,
        missingIdTypes,
        stamps,
        data: undefined,
        terms: undefined,
      }
    } catch (thrown) {
      this.runtime.observers.reportThrown('Decoding', thrown, loader.name)
      return undefined
    }
  }

  /** Runs the loader's functions on the value. What they throw, or the copying does, fails that ID alone. */
  fromSource<Of extends Item>(
    copying: Copying,
    item: Of,
    result: unknown,
    toStore: boolean,
  ): Fill<Of> | Failure {
    try {
      if (result instanceof Failure) return result
      if (result instanceof Sourced) return this.copy(copying, item, result.value, toStore, result.terms)
      return this.copy(copying, item, result ?? null, toStore)
    } catch (thrown) {
      return new Failure(thrown, 'id', result instanceof Sourced ? result.terms : undefined)
    }
  }

  private copy<Of extends Item>(
    { loader, now, asOf, ttl }: Copying,
    item: Of,
    original: unknown,
    toStore: boolean,
    terms?: Terms,
  ): Fill<Of> {
    const { maxValueBytes, maxDependencies } = this.runtime.settings.limits
    const tree = flatten(original, this.classes, loader.name)
    const size = sizeOf(tree)
    const isMiss = tree === null || (Array.isArray(tree) && tree.length === 0) || terms?.hasMiss
    const missingIdTypes = isMiss ? idTypesMissed(loader, item, terms) : 0
    // Before `hold`, which uses the tree up.
    const data = toStore && size <= maxValueBytes ? this.payloads.encode(tree, missingIdTypes) : undefined
    const { value, real, bytes } = hold(tree, size, this.classes, loader.copy)
    const declared = value === null ? NONE : this.dependenciesOf(loader, item, real)
    const named = terms ? declared?.concat(terms.dependencies) : declared

    let freshFor = terms?.cacheable === false ? 0 : jittered(loader, ttl ?? ttlOf(loader, item, real))
    if (terms) freshFor = Math.max(0, Math.min(freshFor, terms.freshUntil - now))
    const excess =
      (size > maxValueBytes && `takes about ${size} bytes, over limits.maxValueBytes. ${RAISE}`) ||
      (!named && 'has a tag or dependency that is too long to be invalidated. Shorten or hash it.') ||
      (named &&
        named.length > maxDependencies &&
        `has ${named.length} dependencies, over limits.maxDependencies. ${RAISE}`)
    if (excess && freshFor > 0) {
      freshFor = 0
      const message = `A value was returned but not cached: it ${excess}`
      this.runtime.observers.report(new FreshloaderError('LIMIT_EXCEEDED', message, { loader: loader.name }))
    }
    const dependencies = withLoaders(ownSubjects(loader, item, real), named ?? terms?.dependencies ?? NONE)
    const freshUntil = now + freshFor
    const refreshAt = Math.min(freshUntil, refreshTime(loader, now))
    const keepUntil = freshFor > 0 ? freshUntil + staleWindow(loader) : -Infinity
    return {
      item,
      value,
      bytes,
      dependencies,
      freshFor,
      refreshAt,
      freshUntil,
      keepUntil,
      asOf: Math.min(asOf, terms?.asOf ?? asOf),
      missingIdTypes,
      stamps: terms?.stamps,
      data,
      terms,
    }
  }

  /** Returns nothing if one is over the limit of an ID. Users write tags, and a long one must not make a row unreadable. */
  private dependenciesOf(loader: BoundLoader, item: Item, value: unknown): readonly string[] | undefined {
    const { dependsOn, tags } = loader
    if (!dependsOn && !tags) return NONE
    const declared = [
      dependsOn?.(value, item.id) ?? {},
      { $tags: typeof tags === 'function' ? tags(value, item.id) : tags },
    ].map((targets) => this.targets.parse(targets, { noId: NULLISH, isRead: true }))
    const error = declared.find((parsed) => parsed.error)?.error
    if (!error) return declared.flatMap((parsed) => parsed.subjects)
    if (!(error instanceof FreshloaderError)) throw error
    if (error.code === 'LIMIT_EXCEEDED') return undefined
    const message = `"dependsOn" or "tags" returned a bad target. ${error.message}`
    throw new FreshloaderError(error.code, message, { loader: loader.name })
  }
}

/** How long an entry is kept after it has expired, to serve as a stale value. */
export function staleWindow(loader: BoundLoader): number {
  return loader.staleIfError?.window ?? 0
}

function stampsOf(
  loader: BoundLoader,
  { key }: Item,
  { idStamp, stamps = NONE, dependencies }: StampedEntry,
): Cached['stamps'] {
  if (idStamp === undefined) return undefined
  return [
    [idSubject(loader.subject, key), idStamp],
    ...stamps.map((stamp, at) => [dependencies[at] as string, stamp] as const),
  ]
}

/** The other names of an entry in its own loader: its ID's other spellings, and the ID that its row has. */
function ownSubjects(
  { ids, subject, type }: BoundLoader,
  { id, key }: Item,
  value: unknown,
): readonly string[] {
  const ofRow = ids.keysOfRow(value)
  if (ofRow.length > 0) ids.noteRow(ofRow.includes(key))
  const keys = ids
    .spellingsOf(id)
    .concat(ofRow, ofRow.length === 0 && type && !ids.isKeyedByRowId ? ANY_MISSING : NONE)
  return keys.every((other) => other === key)
    ? NONE
    : keys.filter((other) => other !== key).map((other) => idSubject(subject, other))
}

/** The forms of the ID that have now been found missing. With `idType` or `cacheKeyFn`, the loader says that all are one. */
function idTypesMissed(
  { idType, cacheKeyFn }: BoundLoader,
  { id, missingIdTypes }: Item,
  terms?: Terms,
): number {
  if (missingIdTypes === undefined || idType || cacheKeyFn) return 0
  // Two forms that each missed an input may still derive different values.
  return terms?.hasMiss !== undefined ? idTypesOf(id) : idTypesOf(id) | missingIdTypes
}

function ttlOf(loader: BoundLoader, item: Item, value: unknown): number {
  if (value === null) return loader.missingTtl
  if (typeof loader.ttl === 'number') return loader.ttl
  const ttl = loader.ttl(value, item.id)
  // Worked out from a row's date, it may lie in the past or in the far future.
  if (typeof ttl === 'number' && !Number.isNaN(ttl)) return Math.min(Math.max(ttl, 0), LONGEST_DURATION)
  return duration(ttl, { isData: true, loader: loader.name, path: 'the result of ttl' })
}

function refreshTime(loader: BoundLoader, fetchedAt: number): number {
  return loader.refresh ? fetchedAt + jittered(loader, loader.refresh.after) : Infinity
}

function jittered(loader: BoundLoader, ms: number): number {
  return ms * (1 - loader.jitter * Math.random())
}

/** An entry that depends on an ID also goes when that ID's whole loader does. */
function withLoaders(own: readonly string[], named: readonly string[]): readonly string[] {
  if (own.length + named.length === 0) return NONE
  const subjects = own.concat(named)
  return [...new Set([...subjects, ...subjects.map(widen)])]
}
