import { FreshloaderError } from '../errors.js'
import type { Clock } from '../time.js'

/** What a rule may return. `null` and `undefined` say that nothing changed. */
export type RuleResult<Changed> = Changed | null | undefined | PromiseLike<Changed | null | undefined>

const DEADLINE_MS = 5000

/** Resolves with whether a user's function, such as a rule, settled in time. Never rejects. */
export function settlesInTime(
  clock: Clock,
  work: PromiseLike<unknown>,
  kind: 'awaited' | 'background',
): Promise<boolean> {
  return new Promise((resolve) => {
    const cancel = clock.schedule(() => resolve(false), DEADLINE_MS, kind)
    const settled = (): void => {
      cancel()
      resolve(true)
    }
    work.then(settled, settled)
  })
}

export function overdue(what: string, outcome: string): FreshloaderError {
  const message = `${what} did not settle within ${DEADLINE_MS} ms, so ${outcome}. Give what it awaits a timeout.`
  return new FreshloaderError('CALLBACK_FAILED', message)
}

/** Adds the rule's name to the error of a bad target, which is reported far from any stack that shows the rule. */
export function blame(what: string, error: unknown): unknown {
  if (!(error instanceof FreshloaderError)) return error
  const { code, message, loader, cause } = error
  // The message starts with the loader already.
  return Object.assign(new FreshloaderError(code, `${message} ${what} gave this target.`, { cause }), {
    loader,
  })
}
