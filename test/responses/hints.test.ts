import { ApolloServerPluginCacheControl } from '@apollo/server/plugin/cacheControl'
import { ApolloServerPluginCacheControlDisabled } from '@apollo/server/plugin/disabled'
import { makeExecutableSchema } from '@graphql-tools/schema'
import { GraphQLObjectType, GraphQLSchema, GraphQLString } from 'graphql'
import { describe, expect, test } from 'vitest'
import { apollo, yoga } from '../graphql/servers.js'
import { local } from '../support/local.js'

const typeDefs = `
  enum CacheControlScope { PUBLIC PRIVATE }
  directive @cacheControl(maxAge: Int, scope: CacheControlScope) on FIELD_DEFINITION | OBJECT | INTERFACE
  interface Node { name: String }
  type Account implements Node @cacheControl(scope: PRIVATE) { name: String }
  interface Named { name: String }
  type Person implements Named { name: String @cacheControl(scope: PRIVATE) }
  type Dice @cacheControl(maxAge: 0) { name: String }
  type Query {
    viewer: String @cacheControl(scope: PRIVATE)
    node: Node
    named: Named
    time: String @cacheControl(maxAge: 1)
    dice: Dice
    loaded: Dice @cacheControl(maxAge: 5)
    plain: String
    hinted(maxAge: Int, scope: CacheControlScope, by: String): String
  }
`

async function setUp(start, { responses = {}, config = {}, schema = undefined } = {}) {
  const { cache, clock } = local({})
  const viewer = { name: 'Ada' }
  const row = (__typename) => () => ({ __typename, name: viewer.name })
  const Query = {
    viewer: () => viewer.name,
    node: row('Account'),
    named: row('Person'),
    time: () => String(clock.now()),
    dice: row('Dice'),
    loaded: row('Dice'),
    plain: () => 'plain',
    hinted(_, { by, ...hint }, _context, { cacheControl }) {
      if (by === 'assign') Object.assign(cacheControl.cacheHint, hint)
      else if (by) cacheControl.cacheHint[by](hint)
      else cacheControl.setCacheHint(hint)
      return viewer.name
    },
  }
  const served = schema ?? makeExecutableSchema({ typeDefs, resolvers: { Query } })
  const fields = Object.keys(served.getQueryType().getFields())
  const options = { trace: true, responses: { fields, scope: () => 'member', ...responses } }
  const server = await start(cache, served, options, { viewer }, config)
  const ask = async (query, name = 'Ada') => {
    viewer.name = name
    const { data, extensions } = await server.run(query)
    const { cache, notCached } = extensions.freshloader.response
    return [JSON.stringify(data).match(/Ada|Grace/)?.[0], notCached ?? cache].join(' ').trim()
  }
  const lifeOf = async (query) => {
    await ask(query)
    let seconds = 0
    while ((await ask(query)).endsWith('hit')) await clock.advance(1000).then(() => seconds++)
    return seconds
  }
  return { ask, lifeOf }
}

const restricting = {
  requestDidStart: async (request) => request.overallCachePolicy.restrict({ maxAge: 600 }),
}

describe.each([
  ['Apollo', apollo, {}],
  ['Apollo without cache control', apollo, { plugins: [ApolloServerPluginCacheControlDisabled()] }],
  ['Apollo under a policy that a plugin has set', apollo, { plugins: [restricting] }],
  ['Yoga', yoga, {}],
])('the schema’s hints on %s', (_name, start, config) => {
  test.each([
    '{ viewer }',
    '{ plain ...F } fragment F on Query { viewer }',
    '{ node { name } }',
    '{ named { name } }',
  ])('%s is not shared by two users of one scope', async (query) => {
    const { ask } = await setUp(start, { config })
    expect([await ask(query), await ask(query, 'Grace')]).toEqual(['Ada private', 'Grace private'])
  })

  test('a private response is kept if the scope is one user', async () => {
    const responses = { scope: ({ viewer }) => viewer.name, scopeIsUser: true }
    const { ask } = await setUp(start, { config, responses })
    const answers = []
    for (const name of ['Ada', 'Grace', 'Ada']) answers.push(await ask('{ viewer }', name))
    expect(answers).toEqual(['Ada miss', 'Grace miss', 'Ada hit'])
  })

  test('a maxAge caps the life, also beside a field that has none', async () => {
    const { lifeOf } = await setUp(start, { config })
    const lives = [
      await lifeOf('{ time plain }'),
      await lifeOf('{ loaded { name } }'),
      await lifeOf('{ plain }'),
    ]
    expect(lives).toEqual([1, 5, 60])
  })

  test('a maxAge of zero that is written out forbids caching', async () => {
    const { ask } = await setUp(start, { config })
    expect([await ask('{ dice { name } }'), await ask('{ dice { name } }')]).toEqual([
      'Ada maxAge 0',
      'Ada maxAge 0',
    ])
  })

  test.each([
    [{ cacheControl: { scope: 'PRIVATE' } }],
    [[{ name: 'cacheControl', args: { scope: 'PRIVATE' } }]],
  ])('a schema built in code gives its hints as %j', async (directives) => {
    const fields = { viewer: { type: GraphQLString, extensions: { directives }, resolve: () => 'Ada' } }
    const schema = new GraphQLSchema({ query: new GraphQLObjectType({ name: 'Query', fields }) })
    expect(await (await setUp(start, { config, schema })).ask('{ viewer }')).toBe('Ada private')
  })
})

describe.each([
  ['by default', {}],
  ['when cache control is listed earlier', { earlier: [ApolloServerPluginCacheControl()] }],
  ['under a policy that a plugin has set', { plugins: [restricting] }],
])('hints that resolvers set on Apollo, %s', (_name, config) => {
  test('count as those of the schema do', async () => {
    const { ask, lifeOf } = await setUp(apollo, { config })
    const own = '{ hinted(scope: PRIVATE) }'
    expect([await ask(own), await ask(own, 'Grace')]).toEqual(['Ada private', 'Grace private'])
    expect(await ask('{ hinted(maxAge: 0) }')).toBe('Ada maxAge 0')
    expect(await lifeOf('{ hinted(maxAge: 2) plain }')).toBe(2)
  })

  test.each(['restrict', 'replace', 'assign'])('count too if they %s the field’s cacheHint', async (by) => {
    const { ask, lifeOf } = await setUp(apollo, { config })
    expect(await ask(`{ hinted(maxAge: 0, by: "${by}") }`)).toBe('Ada maxAge 0')
    expect(await ask(`{ hinted(scope: PRIVATE, by: "${by}") other: hinted(scope: PUBLIC) }`)).toBe(
      'Ada private',
    )
    expect(await lifeOf(`{ hinted(maxAge: 2, by: "${by}") plain }`)).toBe(2)
  })
})
