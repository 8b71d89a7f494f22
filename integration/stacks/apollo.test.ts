import { ApolloServer } from '@apollo/server'
import { createCache } from 'freshloader'
import { apolloPlugin } from 'freshloader/apollo'
import { expect, onTestFinished, test } from 'vitest'

// These rest on what Apollo does between its hooks, so they run on each supported version.

async function start(config, options) {
  const cache = createCache({ loaders: {} })
  const plugins = [...(config.plugins ?? []), apolloPlugin(cache, options)]
  const server = new ApolloServer({ ...config, plugins, stopOnTerminationSignals: false })
  await server.start()
  onTestFinished(() => server.stop().then(() => void cache.close()))
  return (query, contextValue = {}) => server.executeOperation({ query }, { contextValue })
}

const CACHE_CONTROL_OFF = { __internal_plugin_id__: 'CacheControl', __is_disabled_plugin__: true }

test.each([
  ['with', []],
  ['without', [CACHE_CONTROL_OFF]],
])('%s cache control, a hit runs every hook and no resolver', async (_what, others) => {
  const seen = []
  let runs = 0
  const plugin = {
    requestDidStart: async () => ({
      async executionDidStart(request) {
        await new Promise(setImmediate)
        seen.push(request.document.definitions[0].selectionSet.selections.length)
        if (request.contextValue.isBanned) throw new Error('refused')
        return { executionDidEnd: async () => void seen.push(request.metrics.responseCacheHit) }
      },
    }),
  }
  const ask = await start(
    {
      typeDefs: 'type Query { text: String! }',
      resolvers: { Query: { text: () => `v${++runs}` } },
      plugins: [plugin, ...others],
      logger: { ...console, error() {} },
    },
    { responses: { fields: ['text'], scope: () => 'public' } },
  )
  for (const _ of [1, 2]) expect((await ask('{ text }')).body.singleResult).toEqual({ data: { text: 'v1' } })
  await expect(ask('{ text }', { isBanned: true })).rejects.toThrow('Internal server error')
  expect(seen).toEqual([1, undefined, 1, true, 1])
})

test('a mutation without a resolver gets the server’s fieldResolver', async () => {
  const typeDefs = 'type Query { text: String } type Mutation { write: String }'
  const ask = await start({ typeDefs, fieldResolver: () => 'written' }, {})
  expect((await ask('mutation { write }')).body.singleResult.data).toEqual({ write: 'written' })
})
