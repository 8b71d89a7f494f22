import { isPlainObject, NONE, toList } from '../collections.js'
import { suggest } from '../definition/check.js'
import { Ids } from '../definition/ids.js'
import type { LoaderSettings } from '../definition/loader-settings.js'
import { FreshloaderError, kindOf, quote } from '../errors.js'
import { idKey } from '../ids/keys.js'
import { EVERYTHING, idSubject, loaderSubject, TAGS } from '../ids/subjects.js'

type Targetable = Pick<LoaderSettings, 'subject' | 'ids'>

const LONGEST_ARRAY_KEY = 16

/** What could be understood of some targets, and the first thing that could not. */
export interface Parsed {
  readonly subjects: readonly string[]
  /** What would cover the bad parts: a whole loader, or the namespace if not even the loader is known. */
  readonly widened: ReadonlySet<string>
  readonly error?: unknown
}

/** The values that stand for no ID, and are no fault. */
export type NoId = readonly (null | undefined)[]
export const NULLISH: NoId = [null, undefined]

interface Leniency {
  readonly noId?: NoId
  /** True of the dependencies of an entry, which need fewer spellings than a write does. */
  readonly isRead?: boolean
  readonly skipsTooLong?: boolean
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
  parse(targets: unknown, { noId = NONE, isRead = false, skipsTooLong = false }: Leniency = {}): Parsed {
    const [subjects, widened] = [new Set<string>(), new Set<string>()]
    let error: unknown
    const fail = (thrown: unknown, whole: string): void => {
      error ??= thrown
      widened.add(whole)
    }
    if (!isPlainObject(targets)) {
      const message = `Expected targets such as { user: 1 } or { user: [1, 2] }, but got ${kindOf(targets)}.`
      fail(new FreshloaderError('INVALID_TARGET', message), EVERYTHING)
    }
    for (const [name, value] of Object.entries(isPlainObject(targets) ? targets : {})) {
      const loader = this.lookUp(name)
      const items = toList(value)
      // A dependency on nothing is none, whatever its name.
      if (!loader && name !== '$tags' && name !== '$all' && !(isRead && items.length > 0)) {
        fail(unknownLoader(name, this.loaders?.keys() ?? []), EVERYTHING)
        continue
      }
      const asOneKey = this.asOneKey(name, value)
      for (const subject of asOneKey) subjects.add(subject)
      for (const item of items) {
        const isAbsent = item === null || item === undefined
        const whole = loader?.subject ?? (isAbsent && name === '$tags' ? TAGS : EVERYTHING)
        // Errors are slow to make, and a long list can lack every ID.
        if (isAbsent && (noId.includes(item) || widened.has(whole))) continue
        try {
          for (const subject of this.subjectsOf(name, item, isRead)) subjects.add(subject)
        } catch (thrown) {
          if (!(skipsTooLong && isNeverCached(thrown)) && (isAbsent || asOneKey.length === 0))
            fail(thrown, whole)
        }
      }
    }
    return { subjects: [...subjects], widened, error }
  }

  /** For what a rule has returned, where `null` and `undefined` say that nothing changed. */
  parseRule(given: unknown, noId: NoId): Parsed {
    return this.parse(given ?? {}, { noId, skipsTooLong: true })
  }

  /** The subjects of one item under one name of some targets. Throws if either is bad. */
  private subjectsOf(name: string, item: unknown, isRead = false): string[] {
    if (name === '$tags') {
      if (typeof item === 'string') return [idSubject(TAGS, idKey(item, undefined))]
      throw new FreshloaderError('INVALID_TARGET', `Expected a tag to be a string, but got ${kindOf(item)}.`)
    }
    const wanted = name === '$all' ? item : name
    const loader = this.lookUp(wanted)
    if (!loader) throw unknownLoader(wanted, this.loaders?.keys() ?? [])
    if (name === '$all') return [loader.subject]
    return (isRead ? loader.ids.spellingsOf(item) : loader.ids.targetKeys(item)).map((key) =>
      idSubject(loader.subject, key),
    )
  }

  /** With a `cacheKeyFn`, a short array may be one key rather than a list of keys. It is then taken for both. */
  private asOneKey(name: string, value: unknown): string[] {
    const isShort = Array.isArray(value) && value.length > 0 && value.length <= LONGEST_ARRAY_KEY
    try {
      return isShort && this.loaders?.get(name)?.cacheKeyFn ? this.subjectsOf(name, value) : []
    } catch {
      return []
    }
  }

  private lookUp(name: unknown): Targetable | undefined {
    if (!this.loaders && typeof name === 'string' && /^[^$]/.test(name)) {
      // The real loader may ignore case. Every other `idType` is covered by the plain spellings.
      return { subject: loaderSubject(name), ids: new Ids(name, { idType: 'case-insensitive' }) }
    }
    return this.loaders?.get(name as string)
  }
}
