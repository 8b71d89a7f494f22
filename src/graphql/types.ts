import type { GraphQLResolveInfo } from 'graphql'
import type { Cache, InvalidateOptions } from '../cache/types.js'
import type { Duration } from '../definition/check.js'
import type { Definitions, Targets } from '../definition/loader-types.js'
import type { ReadMode } from '../definition/read-mode.js'
import type { Loaders } from '../definition/request-types.js'
import type { RuleResult } from '../invalidation/rules.js'
import type { CacheEvent } from '../observe/observers.js'

/** Data whose type only the schema knows. Each field of it passes as an ID, which is checked at run time. */
interface FromSchema {
  readonly [field: string]: FromSchema
}

/** What a mutation's rule is told. Annotate a rule's parameter with it to have `args` and `result` checked. */
export interface MutationCall<Args = FromSchema, Result = FromSchema, Context = unknown> {
  readonly args: Args
  /** What the resolver returned, awaited. `undefined` if it threw, so write `result?.id`. */
  readonly result: Result | undefined
  /** What the resolver threw, if it did. */
  readonly error: unknown
  readonly context: Context
}

/** Says what a mutation changed. A throw or a bad target is reported and invalidates more; the mutation stands. */
export type MutationRule<Defined extends Definitions, Args, Result, Context> = (
  call: MutationCall<Args, Result, Context>,
) => RuleResult<Targets<Defined>>

type LooseTargets<Defined extends Definitions> = {
  readonly [Name in keyof Targets<Defined>]?: Targets<Defined>[Name] | FromSchema | readonly unknown[]
}

/**
 * A rule with or without an annotation. The second form accepts any annotated one; since it has two signatures,
 * TypeScript takes the type of a parameter that has no annotation from the first.
 */
type SchemaRule<Defined extends Definitions, Context> =
  | ((call: MutationCall<FromSchema, FromSchema, Context>) => RuleResult<LooseTargets<Defined>>)
  | {
      (call: never): RuleResult<Targets<Defined>>
      <_Overload>(call: never): RuleResult<Targets<Defined>>
    }

/** The options of every server's adapter. */
export interface GraphQLOptions<Defined extends Definitions, Context, Key extends string = 'loaders'>
  extends InvalidateOptions {
  /** The property of the context that gets the loaders. Entries that it has stay; one with a loader's name is hidden and reported. Default `'loaders'`. */
  contextKey?: Key
  /** Rules by field of the Mutation type. An unknown field fails at start-up, or is reported if the schema comes with a request. Default: none. */
  mutations?: {
    readonly [field: string]: SchemaRule<Defined, Context & Record<NoInfer<Key>, Loaders<Defined>>>
  }
  /** Picks the levels that an operation reads. A throw fails the operation. Default `'cache-first'`. */
  read?: ReadMode | ((context: Context) => ReadMode | undefined)
  /** Adds what each loader did to `extensions.freshloader`. A throw is reported. Default `false`. */
  trace?: boolean | ((context: Context) => boolean)
  /** Gets each operation's events, as `onEvent` of `forRequest` does. A throw is reported. Default: none. */
  onEvent?: (event: CacheEvent, context: Context) => void
}

/** The options of the plugins that can cache whole responses. */
export interface PluginOptions<Defined extends Definitions, Context, Key extends string = 'loaders'>
  extends GraphQLOptions<Defined, Context, Key> {
  /** Answers repeated queries from memory, until a loader read of theirs is invalidated. Default: off. */
  responses?: {
    /** Fields of the Query type. Only a query whose root fields are all here is cached. An unknown one fails at start-up, or is reported if the schema comes with a request. */
    fields: readonly string[]
    /** All else that a response depends on, since a hit runs no resolver. With null, or a throw, the query runs. */
    scope: (context: Context) => unknown
    /** Says that no two users have the same `scope`. Only then is a response with a `PRIVATE` cache hint kept. Default `false`. */
    scopeIsUser?: boolean
    /** The longest life of a response, which a cache hint's `maxAge` can shorten. Default `'1m'`. */
    ttl?: Duration
  }
}

export type AnyCall = MutationCall<unknown, unknown>
export type AnyRule = (call: AnyCall) => unknown

/** How a mutation's resolver ended. */
export interface Outcome {
  readonly call: AnyCall
  /** True if it threw, or returned an error in any form. */
  readonly hasFailed: boolean
  /** Whether a part of the result came in place of a row, as an error does. */
  isErrorResult(value: unknown): boolean
}

/** One call of a resolver. */
export interface FieldCall {
  readonly args: Record<string, unknown>
  readonly context: unknown
  /** Absent when a resolver is called outside GraphQL. */
  readonly info: GraphQLResolveInfo | undefined
}

/** The type of `mutations`, for rules that several servers share: `MutationRules<typeof cache, Context>`. */
export type MutationRules<Of, Context = object, Key extends string = 'loaders'> =
  Of extends Cache<infer Defined> ? NonNullable<GraphQLOptions<Defined, Context, Key>['mutations']> : never
