import type { GraphQLSchema } from 'graphql'
import type { Cache } from '../../cache/types.js'
import { invalid } from '../../definition/check.js'
import type { Definitions } from '../../definition/loader-types.js'
import { Adapter, checkAdapterOptions, claimServer } from '../operation/adapter.js'
import { type Bag, seatOf } from '../operation/context.js'
import { Operation } from '../operation/operation.js'
import type { GraphQLOptions } from '../types.js'

/** What is used of Fastify and Mercurius, so that neither need be installed. */
interface App {
  addHook(name: 'onReady', hook: () => Promise<void>): void
  graphql?: {
    schema: GraphQLSchema
    addHook(name: string, hook: (...parameters: never[]) => Promise<void>): void
  }
}

/**
 * A Fastify plugin, to register after Mercurius: loaders for each operation and each event, and invalidation after
 * each mutation. Start-up fails if Mercurius is missing, or if a rule names no mutation.
 */
export function mercuriusPlugin<
  Defined extends Definitions,
  Context = object,
  Key extends string = 'loaders',
>(
  cache: Cache<Defined>,
  options?: GraphQLOptions<NoInfer<Defined>, Context, Key>,
): (app: object) => Promise<void> {
  const place = { path: 'mercuriusPlugin options' }
  const adapter = new Adapter(cache, checkAdapterOptions(options, place))
  return async function freshloader(given) {
    const app = given as App
    const { graphql } = app
    if (!graphql)
      throw invalid(place, 'Register mercuriusPlugin after Mercurius, in the same scope or below.')
    claimServer(graphql, 'mercuriusPlugin')
    // Not sooner, because later plugins may extend the schema.
    app.addHook('onReady', async () => adapter.prepare(graphql.schema, 'start-up'))
    graphql.addHook('preExecution', async (schema: GraphQLSchema, _: unknown, context: Bag) => {
      adapter.prepare(schema, 'request')
      await new Operation(adapter, context, {}).begin()
    })
    graphql.addHook('preSubscriptionExecution', async (schema: GraphQLSchema, _: unknown, context: Bag) => {
      adapter.prepare(schema, 'request')
      new Operation(adapter, context, {})
    })
    graphql.addHook('onResolution', addTrace)
    graphql.addHook('onSubscriptionResolution', addTrace)
  }
}

async function addTrace(result: object, context: Bag): Promise<void> {
  Object.assign(result, seatOf(context)?.operation?.traced(result))
}
