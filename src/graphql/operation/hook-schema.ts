import { defaultFieldResolver, type GraphQLFieldResolver, type GraphQLSchema } from 'graphql'
import { invalid, suggest } from '../../definition/check.js'
import { type FreshloaderError, quote } from '../../errors.js'
import { isAsyncIterable } from '../../feeds/event-source.js'
import type { FieldCall } from '../types.js'
import { seatOf } from './context.js'
import type { Operation } from './operation.js'

type Resolver = GraphQLFieldResolver<unknown, unknown>

// In the global registry, because the ES and the CommonJS build may both be loaded.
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

/** Wraps the mutation and subscription fields in place. Without an operation on the context, they behave as before. */
export function hookSchema(schema: GraphQLSchema): void {
  const mutations = schema.getMutationType()?.getFields() ?? {}
  for (const field of Object.values(mutations)) {
    field.resolve = wrap(field.resolve, 'fieldResolver', (operation, call, run) =>
      operation.mutate(field.name, call, run),
    )
  }
  for (const field of Object.values(schema.getSubscriptionType()?.getFields() ?? {})) {
    field.subscribe = wrap(field.subscribe, 'subscribeFieldResolver', async (operation, { context }, run) => {
      const events = await run()
      return isAsyncIterable(events) ? operation.follow(events, context) : events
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
  fallback: keyof Operation['engine'],
  around: (operation: Operation, call: FieldCall, run: () => unknown) => unknown,
): Resolver {
  if (own && Object.hasOwn(own, WRAPS)) return own
  const wrapper: Resolver = (source, args, context, info) => {
    const operation = seatOf(context)?.operation
    const resolver = own ?? operation?.engine[fallback] ?? defaultFieldResolver
    const run = (): unknown => resolver(source, args, context, info)
    if (!operation || operation.claimed?.has(info.path)) return run()
    operation.claimed ??= new WeakSet()
    operation.claimed.add(info.path)
    return around(operation, { args, context, info }, run)
  }
  return Object.defineProperty(wrapper, WRAPS, { value: own })
}
