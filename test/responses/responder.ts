import { makeExecutableSchema } from '@graphql-tools/schema'
import { defineLoader } from 'freshloader'
import { GraphQLScalarType } from 'graphql'
import { ManualClock } from '../support/clock.js'
import { table } from '../support/source.js'
import { embeddedWorld } from '../support/world.js'

export const typeDefs = `
  scalar Any
  directive @cacheControl(maxAge: Int) on FIELD_DEFINITION | OBJECT
  type User @cacheControl(maxAge: 30) { id: ID!, name: String }
  type Query { user(id: ID!): User, members(team: ID!): [User!]!, secret: String, probe(kind: String, input: Any): Any }
  type Mutation { touch: Boolean }
`

/** One server, and a second cache that writes. `probe` runs whichever of `probes` it is asked for. */
export async function setUp(
  start,
  { responses = {}, options = {}, cacheOptions = {}, config = undefined } = {},
) {
  const clock = new ManualClock()
  const world = embeddedWorld({ clock })
  const db = table({ id: 1, name: 'v1', team: 1 }, { id: 2, name: 'v1', team: 1 })
  const loaders = {
    user: defineLoader({ fetch: db.fetch, jitter: 0, staleIfError: { window: '1h' } }),
    members: defineLoader({
      fetch: (teams) => db.all().filter((row) => teams.includes(String(row.team))),
      groupBy: (row) => row.team,
      dependsOn: (rows) => ({ user: rows.map(({ id }) => id) }),
    }),
    own: defineLoader({ shared: false, batch: (ids) => ids }),
    brief: defineLoader({ batch: (ids) => ids, ttl: 0 }),
    plan: defineLoader({
      scope: (context) => context.viewer.tenant,
      batch: (ids, { scope }) => ids.map(() => scope),
    }),
  }
  const [cache, writer] = [1, 2].map(() => world.server(loaders, { clock, ...cacheOptions }))
  const viewer = { role: 'guest', tenant: 'red' }
  const seen = { runs: 0, outside: 'v1' }
  const probes = {
    plan: ({ loaders }) => loaders.plan.get(1),
    role: () => viewer.role,
    'plan or none': async ({ loaders }) => {
      try {
        return await loaders.plan.get(1)
      } catch {
        return 'none'
      }
    },
    outside: () => seen.outside,
    date: () => new Date(0),
    errors: () => JSON.parse('{'),
    'not JSON': () => new Map(),
    'unshared loader': ({ loaders }) => loaders.own.get(1),
    'primed value': ({ loaders }) => loaders.user.prime(7, { id: 7 }).get(7),
    'uncached value': ({ loaders }) => loaders.brief.get(1),
    'failed read': ({ loaders }) => loaders.user.load(8).catch(() => 'caught'),
    invalidated: ({ loaders }) => loaders.members.load('1').finally(() => cache.invalidate({ user: 2 })),
  }
  const counted = (resolve) => (_, args, context, info) => ++seen.runs && resolve(args, context, info)
  const schema = makeExecutableSchema({
    typeDefs,
    resolvers: {
      Any: new GraphQLScalarType({ name: 'Any' }),
      Query: {
        user: counted(({ id }, { loaders }) => loaders.user.get(id)),
        members: counted(({ team }, { loaders }) => loaders.members.get(team)),
        probe: counted(({ kind, input }, context, info) => probes[kind](context, input, info)),
        secret: counted(() => 'secret'),
      },
    },
  })
  const settings = {
    fields: ['user', 'members', 'probe'],
    scope: (context) => context.viewer.role,
    ...responses,
  }
  const server = await start(
    cache,
    schema,
    { trace: true, responses: settings, ...options },
    { viewer },
    config,
  )
  const ask = async (query, variables, operationName) => {
    const { data, extensions } = await server.post({ query, variables, operationName })
    return { ...data, ...extensions.freshloader.response }
  }
  const probe = (kind) => ask(PROBE, { kind })
  return { schema, clock, world, db, cache, writer, viewer, seen, server, probes, ask, probe }
}

export const NAME = '{ user(id: 1) { name } }'
export const PROBE = 'query($kind: String) { probe(kind: $kind) }'
