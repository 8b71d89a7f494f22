import type { ExecutionArgs } from 'graphql'

const NAMES = {
  fieldResolver: 'apolloServerUserFieldResolver',
  fieldHook: 'apolloServerExecutionDispatcherWillResolveField',
}

/**
 * Apollo leaves two symbols on the context just before it executes, if any plugin has a `willResolveField`. They are
 * private, and this is the only code that knows them. Should they go, no response is cached, and a mutation without a
 * resolver gets the default one.
 */
export function apolloSymbol(context: object, name: keyof typeof NAMES): symbol | undefined {
  return Object.getOwnPropertySymbols(context).find(({ description }) => description === NAMES[name])
}

/** Apollo shows its `fieldResolver` option nowhere else. */
export function fieldResolverOf(context: object): ExecutionArgs['fieldResolver'] {
  const key = apolloSymbol(context, 'fieldResolver')
  return key && Reflect.get(context, key)
}

/** An operation's view of that option, which appears only later. A literal with a getter would be slow to make. */
export class ApolloEngine {
  constructor(private readonly context: object) {}

  get fieldResolver(): ExecutionArgs['fieldResolver'] {
    return fieldResolverOf(this.context)
  }
}
