import type { ApolloServerPlugin, BaseContext } from '@apollo/server'
import type { ExecutionArgs } from 'graphql'
import { internalsOf } from '../cache/internals.js'
import type { Cache } from '../cache/types.js'
import { callback, invalid, optional, options as optionsOf } from '../definition/check.js'
import type { Definitions } from '../definition/loader-types.js'
import type { Loaders } from '../definition/request-types.js'
import { checkContextKey, LoadersSlot } from './context.js'
import { refuseGateway, reportSkippedRules } from './federation.js'
import { hasBareMutation } from './hook-schema.js'
import { loadersByTick } from './live-loaders.js'
import { Adapter, Operation } from './operation.js'
import { checkPluginOptions, type Lookup, Responses } from './responses.js'
import type { AnyCache, PluginOptions } from './types.js'

const started = new WeakSet<object>()

const ANSWERED_LATER =
  'A later plugin answers in responseForOperation, and a cached response would skip it. List apolloPlugin after it.'

const checkContextOptions = optionsOf({ contextKey: checkContextKey })

/**
 * Puts fresh `loaders` on the context of each operation, and invalidates after each mutation field. Start-up fails
 * if a rule names no mutation, or if there are rules and the server is an Apollo Gateway.
 */
export function apolloPlugin<
  Defined extends Definitions,
  Context extends BaseContext = BaseContext,
  Key extends string = 'loaders',
>(
  cache: Cache<Defined>,
  options?: PluginOptions<NoInfer<Defined>, Context, Key>,
): ApolloServerPlugin<Context> {
  const place = { path: 'apolloPlugin options' }
  const { responses: given, ...settings } = checkPluginOptions(options, place)
  const adapter = new Adapter(cache, settings)
  const responses = given && new Responses(adapter, given, false)
  // Asking Apollo for it makes Apollo wrap every field of the schema, which slows queries too.
  let needsFieldResolver = false
  // For the audit of responses. A hit has no execution to find it in.
  let fieldResolver: ExecutionArgs['fieldResolver']
  return {
    async serverWillStart(server) {
      if (started.has(server)) {
        throw invalid(place, 'A server takes one apolloPlugin. Put all loaders in one cache.')
      }
      started.add(server)
      refuseGateway(server.schema, adapter.settings.mutations, internalsOf(cache))
      adapter.prepare(server.schema)
      responses?.prepare(server.schema)
      needsFieldResolver ||= hasBareMutation(server.schema)
    },

    async requestDidStart({ contextValue }) {
      const operation = new Operation(adapter, contextValue, {
        get fieldResolver() {
          return fieldResolverOf(contextValue)
        },
      })
      let lookup: Lookup | undefined
      let hasRun = false
      return {
        // Not sooner: an invalid operation needs no catch-up, and other plugins have by now added to the context.
        didResolveOperation: () => operation.begin(),
        ...(responses && {
          async responseForOperation({
            schema,
            document,
            operationName,
            request,
            overallCachePolicy,
            response,
          }) {
            lookup = await responses.lookUp(operation, {
              schema,
              document,
              operationName,
              variableValues: request.variables,
              contextValue,
              fieldResolver,
            })
            if (!lookup.hit) return null
            overallCachePolicy.replace(lookup.hit.note as object)
            return {
              http: response.http,
              body: { kind: 'single', singleResult: { data: lookup.hit.data.view() } },
            }
          },
        }),
        async executionDidStart({ operation: node, response, overallCachePolicy }) {
          hasRun = true
          if (needsFieldResolver && node.operation === 'mutation') return { willResolveField() {} }
          const keep = lookup?.keep
          if (!keep) return undefined
          return {
            // Before `willSendResponse`, in which other plugins change the result for this one client.
            async executionDidEnd(error) {
              fieldResolver = fieldResolverOf(contextValue)
              const { body } = response
              const { maxAge, scope } = overallCachePolicy
              if (!error && body) keep(body.kind === 'single' ? body.singleResult : body, { maxAge, scope })
            },
          }
        },
        async willSendResponse({ response: { body }, operation: node }) {
          // Apollo takes the first answer, and does not show the order of its plugins.
          if (lookup && !lookup.hit && !hasRun) responses?.stop(ANSWERED_LATER)
          if (node?.operation === 'mutation' && !operation.hasMutated && body.kind === 'single') {
            reportSkippedRules(node, body.singleResult.data, adapter.settings.mutations, internalsOf(cache))
          }
          if (body.kind === 'single') body.singleResult = operation.traced(body.singleResult)
          else body.initialResult = operation.traced(body.initialResult)
        },
      }
    },
  }
}

/** Apollo shows its `fieldResolver` option nowhere else, and here only if a plugin has a `willResolveField`. */
function fieldResolverOf(context: object): ExecutionArgs['fieldResolver'] {
  const symbols = Object.getOwnPropertySymbols(context)
  const key = symbols.find(({ description }) => description === 'apolloServerUserFieldResolver')
  return key && Reflect.get(context, key)
}

/**
 * Makes the `context` function for an `ApolloServer<Context>` whose `Context` has `loaders`. `build` returns the
 * rest, by default nothing. `apolloPlugin` is still needed: it gives each operation its own loaders.
 * If the plugin has a `contextKey`, give the same one here.
 */
export function apolloContext<
  Defined extends Definitions,
  Request,
  Rest extends object = object,
  Key extends string = 'loaders',
>(
  cache: Cache<Defined>,
  build?: (request: Request) => Rest | PromiseLike<Rest>,
  options?: { contextKey?: Key },
): (request: Request) => Promise<NoInfer<Rest> & Record<NoInfer<Key>, Loaders<Defined>>> {
  internalsOf(cache)
  optional(callback())(build, { path: 'the second argument of apolloContext' })
  const untyped = cache as AnyCache
  const { contextKey } = checkContextOptions(options, { path: 'apolloContext options' })
  const slot = new LoadersSlot(untyped, contextKey)
  return async (request) => {
    const context = slot.separate(await build?.(request))
    slot.put(
      context,
      loadersByTick(untyped, () => untyped.forRequest(context)),
    )
    return context as Rest & Record<Key, Loaders<Defined>>
  }
}
