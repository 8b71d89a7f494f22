import { isPlainObject, toList } from '../collections.js'
import { suggest } from '../definition/check.js'
import { Ids } from '../definition/ids.js'
import type { LoaderSettings } from '../definition/loader-settings.js'
import { FreshloaderError, kindOf, quote } from '../errors.js'
import { idKey } from '../ids/keys.js'
import { idSubject, loaderSubject, TAGS } from '../ids/subjects.js'

type Targetable = Pick<LoaderSettings, 'subject' | 'ids'>

const LONGEST_ARRAY_KEY = 16

/** What could be understood of some targets, and the first thing that could not. */
export interface Parsed {
  readonly subjects: readonly string[]
  readonly error?: unknown
}

export function unknownLoader(name: unknown, known: Iterable<string>, asker?: string): FreshloaderError {
  const problem =
    typeof name === 'string'
      ? `There is no loader ${quote(name)}. ${suggest(name, [...known])}`
      : `Expected the name of a loader, but got ${kindOf(name)}.`
  return new FreshloaderError('UNKNOWN_LOADER', problem, { loader: asker })
}

/** True of the error for an ID that is too large for a key. No entry has that ID, so there is nothing to drop. */
export function isNeverCached(thrown: unknown): boolean {
  return Object(thrown).code === 'LIMIT_EXCEEDED'
}

/** Turns targets into subjects. */
export class TargetParser {
  /** A cache without loaders only invalidates, and accepts any name. */
  constructor(private readonly loaders: ReadonlyMap<string, LoaderSettings> | undefined) {}

  /** Goes on after a bad part, so that one mistake does not lose the other invalidations. */
  parse(targets: unknown, nullIds: 'refuse' | 'skip'): Parsed {
    if (!isPlainObject(targets)) {
      const message = `Expected targets such as { user: 1 } or { user: [1, 2] }, but got ${kindOf(targets)}.`
      return { subjects: [], error: new FreshloaderError('INVALID_TARGET', message) }
    }
    const subjects = new Set<string>()
    let error: unknown
    for (const name of Object.keys(targets)) {
      const items = toList(targets[name])
      if (items.length === 0 && name !== '$tags' && name !== '$all' && this.loaders?.has(name) === false) {
        error ??= unknownLoader(name, this.loaders.keys())
      }
      const asOneKey = this.asOneKey(name, targets[name])
      for (const subject of asOneKey) subjects.add(subject)
      for (const item of items) {
        const isAbsent = item === null || item === undefined
        if (nullIds === 'skip' && isAbsent) continue
        try {
          for (const subject of this.subjectsOf(name, item, nullIds === 'refuse')) subjects.add(subject)
        } catch (thrown) {
          if (isAbsent || asOneKey.length === 0) error ??= thrown
        }
      }
    }
    return { subjects: [...subjects], error }
  }

  /** The subjects of one item under one name of some targets. Throws if either is bad. */
  subjectsOf(name: string, item: unknown, isWrite = true): string[] {
    if (name === '$all') return [this.find(item).subject]
    if (name === '$tags') {
      if (typeof item === 'string') return [idSubject(TAGS, idKey(item, undefined))]
      throw new FreshloaderError('INVALID_TARGET', `Expected a tag to be a string, but got ${kindOf(item)}.`)
    }
    const { subject, ids } = this.find(name)
    return (isWrite ? ids.targetKeys(item) : ids.spellingsOf(item)).map((key) => idSubject(subject, key))
  }

  /** With a `cacheKeyFn`, a short array may be one key rather than a list of keys. It is then taken for both. */
  asOneKey(name: string, value: unknown): string[] {
    const isShort = Array.isArray(value) && value.length > 0 && value.length <= LONGEST_ARRAY_KEY
    try {
      return isShort && this.loaders?.get(name)?.cacheKeyFn ? this.subjectsOf(name, value) : []
    } catch {
      return []
    }
  }

  private find(name: unknown): Targetable {
    if (!this.loaders && typeof name === 'string' && /^[^$]/.test(name)) {
      // The real loader may ignore case. Every other `idType` is covered by the plain spellings.
      return { subject: loaderSubject(name), ids: new Ids(name, { idType: 'case-insensitive' }) }
    }
    const loader = this.loaders?.get(name as string)
    if (!loader) throw unknownLoader(name, this.loaders?.keys() ?? [])
    return loader
  }
}
