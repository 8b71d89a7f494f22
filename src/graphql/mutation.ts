import { internalsOf } from '../api/internals.js'
import type { InvalidateOptions } from '../cache-types.js'
import { isPlainObject, isThenable, toList } from '../collections.js'
import { FreshloaderError, isError, messageOf, quote } from '../errors.js'
import { Changes } from '../events/changes.js'
import { ResultWalk } from './result-walk.js'
import type { AnyCache, FieldCall, MutationCall } from './types.js'

type Call = MutationCall<unknown, unknown>
export type AnyRule = (call: Call) => unknown

// So that a plugin does not repeat the automatic part of an `invalidating` resolver inside it.
const walked = new WeakMap<object, { cache: AnyCache; repeatAfter: unknown }>()

/** Runs a mutation's resolver and invalidates what it changed. Only the resolver's own fault reaches the client. */
export async function runMutation(
  cache: AnyCache,
  rule: AnyRule | undefined,
  options: InvalidateOptions,
  field: FieldCall,
  resolve: () => unknown,
): Promise<unknown> {
  const { args, context, info } = field
  let returned: unknown
  let failure: { thrown: unknown } | undefined
  try {
    returned = await resolve()
    // Each promise of a list may be a write that has not yet happened.
    if (Array.isArray(returned)) returned = await settled(returned)
  } catch (thrown) {
    failure = { thrown }
  }
  // To graphql-js, returning an error is throwing it.
  const result = isError(returned) ? undefined : returned
  const error = isError(returned) ? returned : failure?.thrown

  const changes = new Changes(cache)
  const inner = info && walked.get(info.path)
  let renew: (() => Promise<unknown>) | undefined
  const hasWork = rule !== undefined || [...internalsOf(cache).loaders.values()].some((loader) => loader.type)
  if (info && hasWork && (inner?.cache !== cache || inner.repeatAfter !== options.repeatAfter)) {
    walked.set(info.path, { cache, repeatAfter: options.repeatAfter })
    renew = await new ResultWalk(cache, { args, context, info }, changes).run(result)
  }
  if (rule) {
    const what = info ? `The rule for ${quote(info.fieldName)}` : 'The rule of a mutation'
    await applyRule(cache, rule, { args, result, error, context }, changes, what)
  }
  await changes.send(options)
  if (failure) throw failure.thrown
  return renew ? renew() : returned
}

async function settled(list: readonly unknown[]): Promise<readonly unknown[]> {
  if (!list.some(isThenable)) return list
  const outcomes = await Promise.allSettled(list)
  return outcomes.map((outcome, index) => {
    if (outcome.status === 'fulfilled') return outcome.value
    return isError(outcome.reason) ? outcome.reason : list[index]
  })
}

async function applyRule(
  cache: AnyCache,
  rule: AnyRule,
  call: Call,
  changes: Changes,
  what: string,
): Promise<void> {
  const { events } = internalsOf(cache)
  const hasResult = call.result !== undefined && call.result !== null
  try {
    // Without a result, `result?.id` is undefined through no fault of the rule.
    changes.add(await rule(call), hasResult ? 'refuse' : 'skip', what)
  } catch (cause) {
    const targets = hasResult ? undefined : await withoutResult(rule, call)
    if (targets) changes.add(targets, 'skip', what)
    else changes.addEverything()
    const outcome = targets
      ? 'The mutation gave no result, so the loaders whose IDs come from it were invalidated whole. Write result?.id.'
      : 'The whole namespace was invalidated.'
    events.report(
      new FreshloaderError('CALLBACK_FAILED', `${what} threw: ${messageOf(cause)}. ${outcome}`, { cause }),
    )
  }
}

/** Stands for a result, and for any property of it, that is not known. Any other use of it throws. */
const UNKNOWN: object = new Proxy({}, { get: (_, name) => (name === 'then' ? undefined : UNKNOWN) })

/**
 * Asks a rule that tripped over an absent result which loaders it would have named. Otherwise any client who can
 * make the mutation fail could clear the namespace at will.
 */
async function withoutResult(rule: AnyRule, call: Call): Promise<object | undefined> {
  try {
    const targets = await rule({ ...call, result: UNKNOWN })
    if (targets === UNKNOWN || !isPlainObject(targets)) return undefined
    const unknown = Object.keys(targets).filter((name) => toList(targets[name]).some(holdsUnknown))
    // The result then steered the rule rather than filled it in, and another result might name other loaders.
    if (unknown.length === 0 || unknown.some((name) => name.startsWith('$'))) return undefined
    const known = Object.entries(targets).filter(([name]) => !unknown.includes(name))
    return { ...Object.fromEntries(known), $all: [...toList(targets.$all), ...unknown] }
  } catch {
    return undefined
  }
}

function holdsUnknown(id: unknown): boolean {
  return id === UNKNOWN || (isPlainObject(id) && Object.values(id).some(holdsUnknown))
}
