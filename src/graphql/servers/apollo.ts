import type { ApolloServerPlugin, BaseContext } from '@apollo/server'
import { internalsOf } from '../../cache/internals.js'
import type { Cache } from '../../cache/types.js'
import { callback, optional, options as optionsOf } from '../../definition/check.js'
import type { Definitions } from '../../definition/loader-types.js'
import type { Loaders } from '../../definition/request-types.js'
import { ReadSet } from '../../request/read-set.js'
import { Adapter, claimServer } from '../operation/adapter.js'
import { checkContextKey, LoadersSlot } from '../operation/context.js'
import { refuseGateway, reportSkippedRules } from '../operation/federation.js'
import { hasBareMutation } from '../operation/hook-schema.js'
import { loadersByTick } from '../operation/live-loaders.js'
import { Operation } from '../operation/operation.js'
import { checkPluginOptions, gatewayFault, Responses } from '../responses/responses.js'
import type { PluginOptions } from '../types.js'
import { unwatchHead } from './apollo-head.js'
import { ApolloResponse, ApolloServers } from './apollo-responses.js'
import { ApolloEngine } from './apollo-symbols.js'
import { ApolloTexts } from './apollo-texts.js'

const checkContextOptions = optionsOf({ contextKey: checkContextKey })

/**
 * Puts fresh `loaders` on the context of each operation, and invalidates after each mutation field. Start-up fails
 * if a rule names no mutation, or if there are rules or `responses` and the server is an Apollo Gateway.
 *
 * `stringifyResult` is for Apollo's option of that name. It gives the same text as the default, and spares cached
 * responses the work. It is always there, and optional only so that any other plugin fits this type.
 */
export function apolloPlugin<
  Defined extends Definitions,
  Context extends BaseContext = BaseContext,
  Key extends string = 'loaders',
>(
  cache: Cache<Defined>,
  options?: PluginOptions<NoInfer<Defined>, Context, Key>,
): ApolloServerPlugin<Context> & { stringifyResult?(result: object): string } {
  const place = { path: 'apolloPlugin options' }
  const { responses: given, ...settings } = checkPluginOptions(options, place)
  const adapter = new Adapter(cache, settings)
  const texts = new ApolloTexts()
  const responses = given && new Responses(adapter, given, texts)
  const servers = new ApolloServers()
  // Asking Apollo for it makes Apollo wrap every field of the schema, which slows queries too.
  let needsFieldResolver = false
  return {
    stringifyResult: (result) => texts.stringify(result),

    async serverWillStart(server) {
      claimServer(server, 'apolloPlugin')
      refuseGateway(server.schema, adapter.settings.mutations, adapter.internals)
      adapter.prepare(server.schema, 'start-up')
      needsFieldResolver ||= hasBareMutation(server.schema)
      const remove = servers.add(server)
      return {
        serverWillStop: async () => remove(),
        // Any gateway has a supergraph, whoever made it.
        schemaDidLoadOrUpdate({ coreSupergraphSdl }) {
          if (responses && coreSupergraphSdl !== undefined) throw gatewayFault()
        },
      }
    },

    async requestDidStart({ contextValue }) {
      const engine = new ApolloEngine(contextValue)
      const operation = new Operation(adapter, contextValue, engine, responses && new ReadSet())
      return {
        // Not sooner: an invalid operation needs no catch-up, and other plugins have by now added to the context.
        didResolveOperation: () => operation.begin(),
        async executionDidStart(request) {
          const kind = request.operation?.operation
          const listener = needsFieldResolver && kind === 'mutation' ? { willResolveField() {} } : undefined
          if (!responses) return listener
          const server = servers.numberOf(request)
          if (kind === 'query' && server !== undefined)
            return new ApolloResponse(responses, texts, operation, request, server).start()
          operation.settleResponse('miss', kind === 'query' ? 'shared plugin' : 'not a query')
          return { ...listener, executionDidEnd: async () => unwatchHead(request) }
        },
        async willSendResponse({ response, operation: node }) {
          const { body } = response
          if (node?.operation === 'mutation' && !operation.hasMutated && body.kind === 'single') {
            reportSkippedRules(node, body.singleResult.data, adapter.settings.mutations, adapter.internals)
          }
          if (body.kind === 'single') body.singleResult = operation.traced(body.singleResult)
          else body.initialResult = operation.traced(body.initialResult)
        },
      }
    },
  }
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
  const internals = internalsOf(cache)
  optional(callback())(build, { path: 'the second argument of apolloContext' })
  const { contextKey } = checkContextOptions(options, { path: 'apolloContext options' })
  const slot = new LoadersSlot(internals, contextKey)
  return async (request) => {
    const context = slot.separate(await build?.(request))
    const earlyReads = internals.unattributed.isActive ? new ReadSet() : undefined
    const open = async (): Promise<object> =>
      (await internals.requests.open(context, undefined, earlyReads)).loaders
    slot.put(context, loadersByTick(internals, open), { earlyReads })
    return context as Rest & Record<Key, Loaders<Defined>>
  }
}
