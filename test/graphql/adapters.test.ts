import { describe, expect, test } from 'vitest'
import { flush } from '../support/clock.js'
import { redisWorld, useRedis } from '../support/world.js'
import { apollo, servers, yoga } from './servers.js'
import { teams, watchUsers } from './teams.js'

const redis = useRedis()
const setUp = () => ({ world: redisWorld(redis()), ...teams() })
const RENAME = 'type Mutation { rename(id: ID!, name: String!): User }'

describe.each(servers)('%s', (_name, serve) => {
  test('batches an operation, and gives the next one loaders that see other servers’ writes', async () => {
    const { world, db, write, loaders, schemaOf } = setUp()
    const context = {}
    const server = await serve(world.server(loaders), schemaOf(), {}, context)
    const query = '{ a: user(id: 1) { name } b: user(id: 2) { name } }'
    expect(await server.run(query)).toEqual({ data: { a: { name: 'v1' }, b: { name: 'v1' } } })
    write(1, { name: 'v2' })
    await world.server(loaders).invalidate({ user: 1 })
    expect(await server.run(query)).toEqual({ data: { a: { name: 'v2' }, b: { name: 'v1' } } })
    expect(db.calls).toEqual([['1', '2'], ['1']])
    expect(Reflect.ownKeys(context)).toEqual([])
  })

  test.each(['a rule', 'its type'])('own write: each payload shows its own write, by %s', async (by) => {
    const { world, write, loaders, typed, schemaOf } = setUp()
    const before = []
    const schema = schemaOf(RENAME, {
      Mutation: {
        async rename(_, { id, name }, { loaders }) {
          before.push((await loaders.user.load(id)).name)
          write(id, { name })
          return { id }
        },
      },
      User: { name: async ({ id }, _, { loaders }) => (await loaders.user.load(id)).name },
    })
    const server = await (by === 'a rule'
      ? serve(world.server(loaders), schema, { mutations: { rename: ({ args }) => ({ user: args.id }) } })
      : serve(world.server(typed), schema))
    const { data } = await server.run(
      'mutation { a: rename(id: 1, name: "v2") { name } b: rename(id: 1, name: "v3") { name } }',
    )
    expect(data).toEqual({ a: { name: 'v2' }, b: { name: 'v3' } })
    expect(before).toEqual(['v1', 'v2'])
  })

  test('the payload and the next field wait until the store has the invalidation', async () => {
    const { world, typed, schemaOf } = setUp()
    const steps = []
    const schema = schemaOf(RENAME, {
      Mutation: { rename: (_, { id }) => steps.push(`write ${id}`) && { id } },
      User: { name: ({ id }) => steps.push(`payload ${id}`) && '' },
    })
    const server = await serve(world.server(typed), schema)
    const held = world.hold('invalidate', 'reply')
    const response = server.run(
      'mutation { a: rename(id: 1, name: "") { name } b: rename(id: 2, name: "") { name } }',
    )
    await held.reached
    await flush()
    expect(steps).toEqual(['write 1'])
    held.open()
    await response
    expect(steps).toEqual(['write 1', 'payload 1', 'write 2', 'payload 2'])
  })

  test('membership: a create reloads the new list, a move both lists, and the rest stay', async () => {
    const { world, write, teamCalls, typed, schemaOf } = setUp()
    const put = (_, { id, team }) => write(id, { team })
    const schema = schemaOf(
      'type Mutation { create(id: ID!, team: ID!): User, move(id: ID!, team: ID!): User }',
      {
        Mutation: { create: put, move: put },
      },
    )
    const joins = ({ args }) => ({ members: args.team })
    const a = await serve(world.server(typed), schema, { mutations: { create: joins, move: joins } })
    const b = await serve(world.server(typed), schema)
    const lists = async () => {
      const { data } = await b.run(
        '{ a: members(team: 1) { id } b: members(team: 2) { id } c: members(team: 3) { id } }',
      )
      await world.settled()
      return [data.a, data.b, data.c].map((list) => list.map((user) => user.id))
    }
    expect(await lists()).toEqual([[], [], ['3']])
    await a.run('mutation { create(id: 9, team: 1) { __typename } }')
    expect(await lists()).toEqual([['9'], [], ['3']])
    await a.run('mutation { move(id: 9, team: 2) { __typename } }')
    expect(await lists()).toEqual([[], ['9'], ['3']])
    expect(teamCalls).toEqual([['1', '2', '3'], ['1'], ['1', '2']])
  })

  test('a mutation that throws keeps its error, and its rule still runs', async () => {
    const { world, loaders, schemaOf } = setUp()
    const cache = world.server(loaders)
    const dropped = await watchUsers(world.server(loaders), world)
    const error = new Error('after the write')
    const calls = []
    const rename = (call) => calls.push(call) && { user: [call.args.id, call.result?.id] }
    const schema = schemaOf(RENAME, { Mutation: { rename: () => Promise.reject(error) } })
    const server = await serve(cache, schema, { mutations: { rename } }, { viewer: 'v' })
    expect((await server.run('mutation { rename(id: 2, name: "") { id } }')).errors[0].message).toBe(
      error.message,
    )
    expect(calls).toMatchObject([{ result: undefined, error, context: { viewer: 'v' } }])
    expect([await dropped(), world.errors]).toEqual([[2], []])
  })

  test('a rule for a field that does not exist fails at start-up', async () => {
    const { world, loaders, schemaOf } = setUp()
    const starting = serve(world.server(loaders), schemaOf(RENAME), { mutations: { renam: () => null } })
    await expect(starting).rejects.toMatchObject({
      code: 'INVALID_OPTION',
      message: expect.stringContaining('Did you mean "rename"?'),
    })
  })

  test('an unknown option is refused', async () => {
    const { world, loaders, schemaOf } = setUp()
    await expect(serve(world.server(loaders), schemaOf(), { mutation: {} })).rejects.toThrow('"mutations"?')
  })

  test('read picks the levels from the context', async () => {
    const { world, db, loaders, schemaOf } = setUp()
    const context = { fresh: false }
    const read = ({ fresh }) => (fresh ? 'source-only' : undefined)
    const server = await serve(world.server(loaders), schemaOf(), { read }, context)
    for (const fresh of [false, false, true]) {
      context.fresh = fresh
      await server.run('{ user(id: 1) { id } }')
    }
    expect(db.calls).toHaveLength(2)
  })

  test('the trace shows batches and levels to those who may see it', async () => {
    const { world, loaders, schemaOf } = setUp()
    const context = { admin: false }
    const server = await serve(world.server(loaders), schemaOf(), { trace: ({ admin }) => admin }, context)
    expect((await server.run('{ user(id: 1) { id } }')).extensions).toBeUndefined()
    await (await world.server(loaders).forRequest()).user.load(2)
    await world.settled()
    context.admin = true
    const { extensions } = await server.run(
      '{ a: user(id: 1) { id } b: user(id: 2) { id } c: user(id: 3) { id } }',
    )
    const answered = { memory: 0, store: 1, source: 1, stale: 0, failed: 0 }
    const duration = expect.any(Number)
    expect(extensions.freshloader.loaders).toEqual({
      user: {
        answered: { ...answered, memory: 1 },
        batchCount: 1,
        batches: [{ size: 2, joined: 0, fetches: 1, answered, duration }],
        duration,
      },
    })
  })

  test('onEvent gets an operation’s events with its context', async () => {
    const { world, loaders, schemaOf } = setUp()
    const heard = []
    const onEvent = (event, { viewer }) => heard.push([event.type, viewer])
    const server = await serve(world.server(loaders), schemaOf(), { onEvent }, { viewer: 'v' })
    await server.run('{ user(id: 1) { id } }')
    expect(heard).toEqual([['batch', 'v']])
  })
})

test.each([
  ['Apollo', apollo],
  ['Yoga', yoga],
])('%s gives each operation of a batched request its own loaders', async (_name, serve) => {
  const { world, loaders, schemaOf } = setUp()
  const user = async (_, { id }, context) => {
    context.loaders.user.prime(1, { id, name: `primed by ${id}` })
    await context.loaders.user.load(2)
    return context.loaders.user.load(1)
  }
  const server = await serve(world.server(loaders), schemaOf('', { Query: { user } }))
  const results = await server.post([7, 8].map((id) => ({ query: `{ user(id: ${id}) { name } }` })))
  expect(results.map(({ data }) => data.user.name)).toEqual(['primed by 7', 'primed by 8'])
})
