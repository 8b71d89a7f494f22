import type { GraphQLResolveInfo } from 'graphql'
import { type Internals, internalsOf, stateOn } from '../../cache/internals.js'
import type { Cache, InvalidateOptions } from '../../cache/types.js'
import { callback } from '../../definition/check.js'
import { checkInvalidateOptions } from '../../definition/invalidate-options.js'
import type { Definitions } from '../../definition/loader-types.js'
import { isError, quote } from '../../errors.js'
import type { Listener } from '../../observe/observers.js'
import { HeldEvents } from '../pubsub/held-events.js'
import type { AnyRule, FieldCall, MutationRule } from '../types.js'
import { settled } from './by-type/promises.js'
import { ResultWalk } from './by-type/walk.js'
import { Changed } from './changed.js'
import { holdsOnlyErrors } from './error-results.js'
import { LoadedRows } from './reload/loaded-rows.js'
import { Reload } from './reload/reload.js'
import { applyRule } from './rule.js'

/** By the path of a field, so that a plugin does not repeat the automatic part of an `invalidating` resolver inside it. */
type Walked = WeakMap<object, { repeatAfter: unknown; walk: ResultWalk }>

interface MutationOptions {
  readonly repeatAfter: number | undefined
  /** Hears of the check of the database. */
  readonly listener?: Listener | undefined
}

/** Runs a mutation's resolver and invalidates what it changed. Only the resolver's own fault reaches the client. */
export async function runMutation(
  internals: Internals,
  rule: AnyRule | undefined,
  { repeatAfter, listener }: MutationOptions,
  { args, context, info }: FieldCall,
  resolve: () => unknown,
): Promise<unknown> {
  const { loadedBy, end } = LoadedRows.of(internals).watch(context)
  try {
    const changes = new Changed(internals, repeatAfter)
    let walk = info && new ResultWalk(internals, { args, context, info }, changes, loadedBy)
    const { follower } = internals.coherence
    const holding = rule || walk?.hasLoaders || follower ? HeldEvents.ifUsed(internals)?.begin() : undefined
    let returned: unknown
    let failure: { thrown: unknown } | undefined
    try {
      returned = await (holding ? holding.run(resolve) : resolve())
      walk?.holdRejections(returned)
      if (Array.isArray(returned)) returned = await settled(returned)
    } catch (thrown) {
      failure = { thrown }
    }
    // To graphql-js, returning an error is throwing it.
    const result = isError(returned) ? undefined : returned
    const error = isError(returned) ? returned : failure?.thrown

    const walked = stateOn(internals, 'walked results', (): Walked => new WeakMap())
    const inner = info && walked.get(info.path)
    let reload: Reload | undefined
    if (inner && inner.repeatAfter === repeatAfter) walk = inner.walk
    else {
      if (info && walk && (rule || walk.hasLoaders)) {
        walked.set(info.path, { repeatAfter, walk })
        await walk.run(result)
      }
      reload = new Reload(internals, result, loadedBy, context, walk)
    }
    const isFailure = (value: unknown): boolean =>
      isError(value) || walk?.errorResults.get(value) === 'error' || holdsOnlyErrors(value)
    const isErrorResult = (value: unknown): boolean => walk?.errorResults.has(value) || isFailure(value)
    const hasFailed = failure !== undefined || isFailure(returned)
    if (rule) {
      const what = info ? `The rule for ${quote(info.fieldName)}` : 'The rule of a mutation'
      const outcome = { call: { args, result, error, context }, hasFailed, isErrorResult }
      await changes.gather(what, () => applyRule(internals, changes, what, rule, outcome))
    }
    if (reload) walk?.coverMissingKeys(hasFailed)
    const { sent: named, merged } = changes.send()
    const sent = Promise.all([named, follower?.afterWrite(listener)])
    const published = holding && Promise.all([sent, merged]).then(holding.end, holding.end)
    await sent
    // A client that is told of a write must not then read the old value. One that is told of a failure expects no change.
    if (!hasFailed) await (published ?? merged)
    if (failure) throw failure.thrown
    return reload?.isNeeded ? await reload.run() : returned
  } finally {
    end()
  }
}

/**
 * Wraps a resolver so that what `rule` returns, and the rows of typed loaders in the result, are invalidated
 * before it resolves, and also if it throws. It works on any server.
 */
export function invalidating<Defined extends Definitions, Source, Args, Context, Result>(
  cache: Cache<Defined>,
  rule: NoInfer<MutationRule<Defined, Args, Awaited<Result>, Context>>,
  resolver: (
    source: Source,
    args: Args,
    context: Context,
    info: GraphQLResolveInfo,
  ) => Result | PromiseLike<Result>,
  options?: InvalidateOptions,
): (source: Source, args: Args, context: Context, info: GraphQLResolveInfo) => Promise<Result> {
  const internals = internalsOf(cache)
  const checked = callback<AnyRule>()(rule, { path: 'the rule of invalidating' })
  callback()(resolver, { path: 'the resolver of invalidating' })
  const settings = checkInvalidateOptions(options, { path: 'invalidating options' })
  return function (this: unknown, source, args, context, info) {
    const call = { args, context, info: info?.path && info } as FieldCall
    const resolve = (): unknown => resolver.call(this, source, args, context, info)
    return runMutation(internals, checked, settings, call, resolve) as Promise<Result>
  }
}
