import {
  defaultFieldResolver,
  type ExecutionArgs,
  type GraphQLFieldResolver,
  type GraphQLSchema,
} from 'graphql'
import { invalid, suggest } from '../../definition/check.js'
import { type FreshloaderError, quote } from '../../errors.js'
import { isAsyncIterable } from '../../feeds/event-source.js'
import type { FieldCall } from '../types.js'

type Resolver = GraphQLFieldResolver<unknown, unknown>

/** What an operation does around the root fields of its schema. */
export interface FieldHooks {
  /** The server's resolvers for fields that have none. */
  readonly engine: Pick<ExecutionArgs, 'fieldResolver' | 'subscribeFieldResolver'>
  /** The paths of the fields that it has run. Other code may wrap or copy a schema, and so put one wrapper inside another. */
  claimed: WeakSet<object> | undefined
  mutate(field: string, call: FieldCall, resolve: () => unknown): Promise<unknown>
  follow(events: AsyncIterable<unknown>, context: unknown): AsyncIterable<unknown>
}

// In the global registry, because the ES and the CommonJS build may both be loaded.
/** Where a context keeps its hooks. The schema holds none, so servers and caches can share it. */
export const HOOKS = Symbol.for('freshloader.hooks')
/** Where a wrapper keeps the field's own resolver. */
const WRAPS = Symbol.for('freshloader.wraps')

/** The faults of the rules that name no mutation of the schema. */
export function unknownMutations(schema: GraphQLSchema, ruleNames: Iterable<string>): FreshloaderError[] {
  const known = Object.keys(schema.getMutationType()?.getFields() ?? {})
  return [...ruleNames]
    .filter((name) => !known.includes(name))
    .map((name) =>
      invalid(
        { path: 'mutations' },
        `"mutations" has a rule for ${quote(name)}, but the schema has no such mutation. ${suggest(name, known)}`,
      ),
    )
}

/** Wraps the mutation and subscription fields in place. Without hooks on the context, they behave as before. */
export function hookSchema(schema: GraphQLSchema): void {
  const mutations = schema.getMutationType()?.getFields() ?? {}
  for (const field of Object.values(mutations)) {
    field.resolve = wrap(field.resolve, 'fieldResolver', (hooks, call, run) =>
      hooks.mutate(field.name, call, run),
    )
  }
  for (const field of Object.values(schema.getSubscriptionType()?.getFields() ?? {})) {
    field.subscribe = wrap(field.subscribe, 'subscribeFieldResolver', async (hooks, { context }, run) => {
      const events = await run()
      return isAsyncIterable(events) ? hooks.follow(events, context) : events
    })
  }
}

/** For a hooked schema: whether a mutation relies on the server's `fieldResolver`. */
export function hasBareMutation(schema: GraphQLSchema): boolean {
  const fields = Object.values(schema.getMutationType()?.getFields() ?? {})
  return fields.some(({ resolve }) => !Object(resolve)[WRAPS])
}

function wrap(
  own: Resolver | undefined,
  fallback: keyof FieldHooks['engine'],
  around: (hooks: FieldHooks, call: FieldCall, run: () => unknown) => unknown,
): Resolver {
  if (own && Object.hasOwn(own, WRAPS)) return own
  const wrapper: Resolver = (source, args, context, info) => {
    const hooks: FieldHooks | undefined = Object(context)[HOOKS]
    const resolver = own ?? hooks?.engine[fallback] ?? defaultFieldResolver
    const run = (): unknown => resolver(source, args, context, info)
    if (!hooks || hooks.claimed?.has(info.path)) return run()
    hooks.claimed ??= new WeakSet()
    hooks.claimed.add(info.path)
    return around(hooks, { args, context, info }, run)
  }
  return Object.defineProperty(wrapper, WRAPS, { value: own })
}
