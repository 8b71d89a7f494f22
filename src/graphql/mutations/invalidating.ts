import type { GraphQLResolveInfo } from 'graphql'
import { internalsOf } from '../../cache/internals.js'
import type { Cache, InvalidateOptions } from '../../cache/types.js'
import { callback } from '../../definition/check.js'
import { checkInvalidateOptions } from '../../definition/invalidate-options.js'
import type { Definitions } from '../../definition/loader-types.js'
import type { AnyRule, FieldCall, MutationRule } from '../types.js'
import { runMutation } from './run.js'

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
