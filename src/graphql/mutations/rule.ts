import type { Internals } from '../../cache/internals.js'
import { isPlainObject, toList } from '../../collections.js'
import { FreshloaderError, messageOf } from '../../errors.js'
import { EVERYTHING, TAGS } from '../../ids/subjects.js'
import type { AnyRule, Outcome } from '../types.js'
import type { Changed } from './changed.js'
import { meansNone, narrowDown } from './failed-rule.js'

/** Adds what a mutation's rule names to the changes, and covers the rule's faults as narrowly as is safe. */
export async function applyRule(
  { observers, loaders }: Internals,
  changes: Changed,
  what: string,
  rule: AnyRule,
  outcome: Outcome,
): Promise<void> {
  const { call, hasFailed } = outcome
  try {
    const targets = await rule(call)
    // Without a row, `result?.id` is undefined through no fault of the rule.
    const hasNoRow = hasFailed || call.result === undefined || call.result === null
    const isExcused = hasNoRow || (lacksId(targets) && (await meansNone(rule, outcome)))
    changes.add(targets, isExcused ? [null, undefined] : [null], what)
  } catch (cause) {
    const narrowed = await narrowDown(rule, outcome)
    const whole = (name: string): string =>
      name === '$tags' ? TAGS : (loaders.get(name)?.subject ?? EVERYTHING)
    changes.add(narrowed?.known, [null, undefined], what)
    changes.widen(narrowed?.unknown.map(whole) ?? [EVERYTHING])
    const remedy = narrowed
      ? 'The loaders whose IDs it could not give were invalidated whole. Allow for absent values, as in result?.id.'
      : 'The whole namespace was invalidated.'
    observers.report(
      new FreshloaderError('CALLBACK_FAILED', `${what} threw: ${messageOf(cause)}. ${remedy}`, { cause }),
    )
  }
}

function lacksId(targets: unknown): boolean {
  return isPlainObject(targets) && Object.values(targets).some((ids) => toList(ids).includes(undefined))
}
