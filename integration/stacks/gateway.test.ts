import { ApolloGateway, LocalGraphQLDataSource } from '@apollo/gateway'
import { ApolloServer } from '@apollo/server'
import { buildSubgraphSchema } from '@apollo/subgraph'
import { apolloPlugin } from 'freshloader/apollo'
import { parse } from 'graphql'
import { beforeEach, expect, onTestFinished, test } from 'vitest'
import { cache, errors, mutations, resolvers, schema, typeDefs } from './recipes/app.js'

beforeEach(() => {
  errors.length = 0
})

function apolloGateway() {
  const subgraph = { typeDefs: parse(typeDefs), resolvers }
  return new ApolloGateway({
    localServiceList: [{ name: 'users', ...subgraph }],
    buildService: () => new LocalGraphQLDataSource(buildSubgraphSchema([subgraph])),
  })
}

function otherGateway() {
  let announce = (_update) => {}
  return {
    onSchemaLoadOrUpdate(listener) {
      announce = listener
      return () => {}
    },
    async load() {
      announce({ apiSchema: schema, coreSupergraphSdl: '' })
      return { executor: async () => ({ data: { done: true } }) }
    },
    async stop() {},
  }
}

async function start(gateway, options) {
  const server = new ApolloServer({
    gateway,
    plugins: [apolloPlugin(cache, options)],
    stopOnTerminationSignals: false,
  })
  await server.start()
  onTestFinished(() => server.stop())
  return server
}

test('Apollo Gateway refuses mutation rules at start-up', async () => {
  await expect(start(apolloGateway(), { mutations })).rejects.toMatchObject({
    code: 'INVALID_OPTION',
    message: expect.stringContaining('subgraph'),
  })
})

test('without rules it has loaders, and reports that `type` does nothing there', async () => {
  const server = await start(apolloGateway())
  const { body } = await server.executeOperation({ query: '{ user(id: 1) { name } }' })
  expect(body.singleResult.data).toEqual({ user: { name: 'v1' } })
  expect(errors).toMatchObject([{ code: 'INVALID_OPTION', loader: 'user' }])
})

test('another gateway is reported, once, when it answers a mutation that has a rule', async () => {
  const server = await start(otherGateway(), { mutations })
  const query = 'mutation { done: setName(id: 1, name: "v2") }'
  await server.executeOperation({ query })
  await server.executeOperation({ query })
  expect(errors).toMatchObject([{ code: 'INVALID_OPTION', message: expect.stringContaining('"setName"') }])
})

test('any gateway refuses cached responses at start-up', async () => {
  const responses = { fields: ['user'], scope: () => 'public' }
  for (const gateway of [apolloGateway(), otherGateway()])
    await expect(start(gateway, { responses })).rejects.toThrow('Move "responses" to the subgraphs')
})
