import { isPlainObject, toList } from '../collections.js'
import type { TargetParser } from './targets.js'

/** What a rule may return. `null` and `undefined` say that nothing changed. */
export type RuleResult<Changed> = Changed | null | undefined | PromiseLike<Changed | null | undefined>

/** Valid targets that cover what a rule returned. */
export interface Covered {
  readonly targets: Record<string, unknown[]>
  /** True if a part named no known loader, so that only the caller's widest invalidation is safe. */
  readonly lost: boolean
  /** The first thing that was wrong. */
  readonly error?: unknown
}

/** Never covers less than the rule meant: a bad ID becomes its whole loader. */
export function cover(parser: TargetParser, given: unknown, nullIds: 'refuse' | 'skip'): Covered {
  const targets: Record<string, unknown[]> = Object.create(null)
  if (given === null || given === undefined) return { targets, lost: false }
  if (!isPlainObject(given)) return { targets, lost: true, error: parser.parse(given, nullIds).error }
  const whole: string[] = []
  let lost = false
  let error: unknown
  for (const [name, value] of Object.entries(given)) {
    const isSkipped = (item: unknown): boolean =>
      (nullIds === 'skip' && (item === null || item === undefined)) ||
      // Never cached, so there is nothing to drop. Widening would let any client clear the loader.
      Object(parser.parse({ [name]: [item] }, 'refuse').error).code === 'LIMIT_EXCEEDED'
    const items = toList(value).filter((item) => !isSkipped(item))
    const problem = parser.parse({ [name]: items }, 'refuse').error
    error ??= problem
    if (!problem) targets[name] = items
    else if (parser.parse({ $all: name }, 'refuse').error) lost = true
    else whole.push(name)
  }
  if (whole.length > 0) targets.$all = [...(targets.$all ?? []), ...whole]
  return { targets, lost, error }
}
