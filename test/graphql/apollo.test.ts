import { ApolloServer } from '@apollo/server'
import {
  ApolloServerPluginCacheControlDisabled,
  ApolloServerPluginInlineTraceDisabled,
} from '@apollo/server/plugin/disabled'
import { startStandaloneServer } from '@apollo/server/standalone'
import { buildSubgraphSchema } from '@apollo/subgraph'
import { defineLoader } from 'freshloader'
import { apolloContext, apolloPlugin } from 'freshloader/apollo'
import { graphql, parse } from 'graphql'
import { expect, onTestFinished, test } from 'vitest'
import { embeddedWorld } from '../support/world.js'
import { apollo, socket, yoga } from './servers.js'
import { teams, watchUsers } from './teams.js'

const setUp = () => ({ world: embeddedWorld(), ...teams() })
const TOUCH = 'type Mutation { touch(id: ID!): User }'

test('apolloContext serves startStandaloneServer, and scopes see what it built', async () => {
  const { world, schemaOf } = setUp()
  const user = defineLoader({
    scope: (context) => context.tenant,
    fetch: (ids, { scope }) => ids.map((id) => ({ id, name: scope })),
  })
  const cache = world.server({ user })
  const server = new ApolloServer({ schema: schemaOf(), plugins: [apolloPlugin(cache)] })
  const { url } = await startStandaloneServer(server, {
    listen: { host: '127.0.0.1', port: 0 },
    context: apolloContext(cache, ({ req }) => ({ tenant: req.headers.tenant })),
  })
  onTestFinished(() => server.stop())
  for (const tenant of ['a', 'b']) {
    const headers = { tenant, 'content-type': 'application/json' }
    const response = await fetch(url, {
      method: 'POST',
      headers,
      body: '{"query":"{ user(id: 1) { name } }"}',
    })
    expect(await response.json()).toEqual({ data: { user: { name: tenant } } })
  }
})

test('other plugins can use loaders from the start of a request', async () => {
  const { world, loaders, schemaOf } = setUp()
  const names = []
  const requestDidStart = async ({ contextValue }) =>
    void names.push((await contextValue.loaders.user.load(1)).name)
  const server = await apollo(world.server(loaders), schemaOf(), {}, {}, { plugins: [{ requestDidStart }] })
  await server.run('{ __typename }')
  expect(names).toEqual(['v1'])
})

test('servers and caches that share a schema each run their own rule, once', async () => {
  const { world, loaders, schemaOf } = setUp()
  const schema = schemaOf(TOUCH, { Mutation: { touch: (_, args) => args } })
  const ran = []
  const running = []
  for (const [index, serve] of [apollo, socket, apollo, yoga].entries()) {
    const touch = () => void ran.push(index)
    running.push(await serve(world.server(loaders), schema, { mutations: { touch } }))
    // Apollo wraps each resolver on first use, so the next adapter finds a wrapper that is not ours.
    await running[0].run('{ __typename }')
  }
  const source = 'mutation { touch(id: 1) { id } }'
  for (const server of running) await server.run(source)
  expect(await graphql({ schema, source })).toEqual({ data: { touch: { id: '1' } } })
  expect(ran).toEqual([0, 1, 2, 3])
})

test.each([
  ['rootValue', { rootValue: { touch: (args) => args } }],
  [
    'fieldResolver',
    {
      fieldResolver: (source, args, _, info) => (info.fieldName === 'touch' ? args : source[info.fieldName]),
      plugins: [ApolloServerPluginCacheControlDisabled()],
    },
  ],
])('a mutation with no resolver is served by %s, and invalidates', async (_name, config) => {
  const { world, typed, schemaOf } = setUp()
  const cache = world.server(typed)
  const dropped = await watchUsers(cache, world)
  const server = await apollo(cache, schemaOf(TOUCH), {}, {}, config)
  expect(await server.run('mutation { touch(id: 2) { id } }')).toEqual({ data: { touch: { id: '2' } } })
  expect(await dropped()).toEqual([2])
})

test('two plugins on one server are refused', async () => {
  const { world, loaders, schemaOf } = setUp()
  const plugins = [apolloPlugin(world.server(loaders))]
  await expect(apollo(world.server(loaders), schemaOf(), {}, {}, { plugins })).rejects.toThrow(
    'one apolloPlugin',
  )
})

test('the trace hints at a loop that awaits one ID at a time', async () => {
  const { world, loaders, schemaOf } = setUp()
  const members = async (_, __, { loaders }) => {
    for (const id of [1, 2, 3]) await loaders.user.load(id)
    return loaders.members.load('3')
  }
  const server = await apollo(world.server(loaders), schemaOf('', { Query: { members } }), { trace: true })
  const trace = (await server.run('{ members(team: 3) { id } }')).extensions.freshloader.loaders
  expect(trace.user.hint).toContain('3 batches of one ID')
  expect(trace.members.hint).toBeUndefined()
})

test.each([
  ['throws', () => JSON.parse('{'), ['CALLBACK_FAILED']],
  ['is asynchronous', async () => false, []],
])('a trace predicate that %s shows nothing', async (_name, trace, codes) => {
  const { world, loaders, schemaOf } = setUp()
  const server = await apollo(world.server(loaders), schemaOf(), { trace })
  expect(await server.run('{ user(id: 1) { id } }')).toEqual({ data: { user: { id: '1' } } })
  expect(world.errors.map((error) => error.code)).toEqual(codes)
})

test('federation: references are one batch, cached, and invalidated by a mutation', async () => {
  const { world, db, write, typed } = setUp()
  const schema = buildSubgraphSchema({
    typeDefs: parse(`type User @key(fields: "id") { id: ID!, name: String } ${TOUCH}`),
    resolvers: {
      User: { __resolveReference: ({ id }, { loaders }) => loaders.user.load(id) },
      Mutation: { touch: (_, { id }) => write(id, { name: 'v2' }) },
    },
  })
  const server = await apollo(
    world.server(typed),
    schema,
    {},
    {},
    { plugins: [ApolloServerPluginInlineTraceDisabled()] },
  )
  const names = async () => {
    const { data } = await server.post({
      query: 'query ($all: [_Any!]!) { _entities(representations: $all) { ... on User { name } } }',
      variables: { all: ['1', '2', '9'].map((id) => ({ __typename: 'User', id })) },
    })
    return data._entities.map((user) => user?.name)
  }
  expect(await names()).toEqual(['v1', 'v1', undefined])
  await server.run('mutation { touch(id: 2) { __typename } }')
  expect(await names()).toEqual(['v1', 'v2', undefined])
  expect(db.calls).toEqual([['1', '2', '9'], ['2']])
})
