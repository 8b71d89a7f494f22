import { isPlainObject, toList } from '../collections.js'
import { FreshloaderError } from '../errors.js'
import { EVERYTHING, TAGS } from '../ids/subjects.js'
import { isNeverCached, type TargetParser } from './targets.js'

/** What a rule may return. `null` and `undefined` say that nothing changed. */
export type RuleResult<Changed> = Changed | null | undefined | PromiseLike<Changed | null | undefined>

/** The values that stand for no ID, and are no fault. */
export type NoId = readonly (null | undefined)[]

/** Subjects that cover what a rule returned. */
export interface Covered {
  /** What the rule named. */
  readonly exact: readonly string[]
  /** What stands in for its bad parts: a whole loader, or the namespace if not even the loader is known. */
  readonly widened: ReadonlySet<string>
  /** The first thing that was wrong. */
  readonly error?: unknown
}

/** Never covers less than the rule meant. */
export function cover(parser: TargetParser, given: unknown, noId: NoId): Covered {
  const exact: string[] = []
  const widened = new Set<string>()
  if (given === null || given === undefined) return { exact, widened }
  if (!isPlainObject(given)) {
    return { exact, widened: widened.add(EVERYTHING), error: parser.parse(given, 'refuse').error }
  }
  let error: unknown
  for (const [name, value] of Object.entries(given)) {
    let whole = EVERYTHING
    try {
      if (name !== '$all' && name !== '$tags') whole = parser.subjectsOf('$all', name)[0] as string
    } catch (thrown) {
      error ??= thrown
      widened.add(EVERYTHING)
      continue
    }
    const asOneKey = parser.asOneKey(name, value)
    exact.push(...asOneKey)
    for (const item of toList(value)) {
      const isAbsent = item === null || item === undefined
      const wide = isAbsent && name === '$tags' ? TAGS : whole
      // Errors are slow to make, and a long list can lack every ID.
      if (isAbsent && (noId.includes(item) || widened.has(wide))) continue
      try {
        exact.push(...parser.subjectsOf(name, item))
      } catch (thrown) {
        if (isNeverCached(thrown) || (asOneKey.length > 0 && !isAbsent)) continue
        error ??= thrown
        widened.add(wide)
      }
    }
  }
  return { exact, widened, error }
}

/** Adds the rule's name to the error of `cover`, which is reported far from any stack that shows the rule. */
export function blame(what: string, error: unknown): unknown {
  if (!(error instanceof FreshloaderError)) return error
  const { code, message, loader, cause } = error
  // The message starts with the loader already.
  return Object.assign(new FreshloaderError(code, `${message} ${what} gave this target.`, { cause }), {
    loader,
  })
}
