import { defineLoader } from 'freshloader'
import { expect, test } from 'vitest'
import { embeddedWorld } from '../support/world.js'
import { apollo } from './servers.js'
import { teams, watchUsers } from './teams.js'

const TYPES = `
  interface Named { name: String }
  extend type User implements Named
  type Problem implements Named { id: ID, name: String }
  union Outcome = User | Problem
  type Payload { ok: Boolean, user: User, before: User, users: [User], inner: Payload, query: Query }
  type ByResolver { user: User }
  type Order { id: ID!, buyer: User }
  input Change { id: ID, userIds: [ID!] }
`

async function mutate(type, resolve, { args = '', select = '{ __typename }', more = {}, extra } = {}) {
  const world = embeddedWorld()
  const blog = teams()
  const cache = world.server({ ...blog.typed, ...extra?.(blog) })
  const dropped = await watchUsers(cache, world)
  const schema = blog.schemaOf(`${TYPES} type Mutation { act(id: ID, teamId: ID, input: Change): ${type} }`, {
    Mutation: { act: (_, __, { loaders }) => resolve({ ...blog, loaders }) },
    ByResolver: { user: ({ userId }, _, { loaders }) => loaders.user.load(userId) },
    Order: { buyer: (_, __, { loaders }) => loaders.user.load(3) },
    Outcome: { __resolveType: async (value) => value.kind },
    ...more,
  })
  const response = await (await apollo(cache, schema)).run(`mutation { act${args} ${select} }`)
  return {
    ...response,
    cache,
    db: blog.db,
    dropped: await dropped(),
    codes: world.errors.map(({ code }) => code),
  }
}

const circle = (object, field) => Object.assign(object, { [field]: object })
const fail = () => Promise.reject(new Error('failed'))

test.each([
  ['a row', 'User!', () => ({ id: 2 }), [2]],
  ['a bare ID', 'User', () => '2', [2]],
  ['a list', '[User]!', () => [{ id: 1 }, null, { id: 3 }], [1, 3]],
  [
    'nested lists, sets and promises',
    '[[User]]',
    () => [new Set([{ id: 1 }]), Promise.resolve([{ id: 2 }])],
    [1, 2],
  ],
  ['a payload', 'Payload', () => ({ user: { id: 1 }, inner: { users: [{ id: 3 }] } }), [1, 3]],
  ['a promise in a payload', 'Payload', () => ({ user: Promise.resolve({ id: 2 }) }), [2]],
  ['a method of a payload', 'Payload', () => ({ userId: 2, user: () => ({ id: 2 }) }), [2]],
  ['a payload whose field has a resolver', 'ByResolver', () => ({ userId: 2 }), [2]],
  [
    'a union',
    '[Outcome]',
    () => [
      { kind: 'User', id: 1 },
      { kind: 'Problem', id: 2 },
    ],
    [1],
  ],
  [
    'an interface',
    '[Named]',
    () => [
      { __typename: 'Problem', id: 1 },
      { __typename: 'User', id: 2 },
    ],
    [2],
  ],
  ['a cycle of rows', 'User', () => ({ id: 1, friend: circle({ id: 2 }, 'friend') }), [1, 2]],
  ['a cycle of payloads', 'Payload', () => circle({ user: { id: 1 } }, 'inner'), [1]],
  ['a payload with the Query type', 'Payload', () => ({ query: { user: { id: 1 } } }), []],
  ['an entity that only refers to a user', 'Order', () => ({ id: 1 }), []],
  [
    'a lazy relation',
    'User',
    () => ({
      id: 1,
      get friend() {
        return { id: 2 }
      },
    }),
    [1],
  ],
])('%s', async (_name, type, resolve, expected) => {
  const { errors, dropped, codes } = await mutate(type, resolve)
  expect({ errors, dropped, codes }).toEqual({ errors: undefined, dropped: expected, codes: [] })
})

test.each([
  ['throws', 'User', fail, '(id: 2, teamId: 3)', [2]],
  ['throws, with an input object', 'Payload', fail, '(input: { id: 1, userIds: [3] })', [1, 3]],
  ['returns an error', 'User', () => new Error('failed'), '(id: 2)', [2]],
  ['returns null', 'User', () => null, '(id: 2)', [2]],
  ['returns a row with no ID', 'User', () => ({ name: 'x' }), '(id: 2)', [2]],
  ['fails in part', '[User]', () => [{ id: 1 }, fail()], '(input: { userIds: [1, 2] })', [1, 2]],
  ['throws, and names no ID', 'User', fail, '(teamId: 3)', []],
])('a mutation that %s invalidates what its arguments tell', async (_name, type, resolve, args, expected) => {
  expect(await mutate(type, resolve, { args })).toMatchObject({ dropped: expected, codes: [] })
})

test('a row with no ID anywhere is reported, and invalidates its loader', async () => {
  expect(await mutate('User', () => ({ name: 'x' }))).toMatchObject({
    dropped: [1, 2, 3],
    codes: ['INVALID_RESULT'],
  })
})

test('a list that can be read only once is left to the client, and invalidates its loader', async () => {
  const result = await mutate('[User]', () => [{ id: 1 }].values(), { select: '{ id }' })
  expect(result).toMatchObject({
    data: { act: [{ id: '1' }] },
    dropped: [1, 2, 3],
    codes: ['CALLBACK_FAILED'],
  })
})

test('a payload with no ID for its resolver leaves it to the arguments', async () => {
  expect((await mutate('ByResolver', () => ({}), { args: '(id: 2)' })).dropped).toEqual([2])
})

test('a query builder in a payload runs once', async () => {
  let runs = 0
  // biome-ignore lint/suspicious/noThenProperty: it stands for a query builder
  const builder = () => ({ then: (resolve) => resolve({ id: ++runs }) })
  const select = '{ user { id } users { id } }'
  const { dropped } = await mutate('Payload', () => ({ user: builder(), users: [builder()] }), { select })
  expect([runs, dropped]).toEqual([2, [1, 2]])
})

test('a resolver that the client did not select never runs', async () => {
  let runs = 0
  const more = { ByResolver: { user: () => ({ id: ++runs }) } }
  expect((await mutate('ByResolver', () => ({ user_id: 3 }), { more })).dropped).toEqual([3])
  expect(runs).toBe(0)
})

test('a misspelt type is reported, and one from another schema is not', async () => {
  const extra = ({ db }) => ({
    typo: defineLoader({ fetch: db.fetch, type: 'Usr' }),
    foreign: defineLoader({ fetch: db.fetch, type: 'Warehouse' }),
  })
  expect((await mutate('User', () => null, { extra })).codes).toEqual(['INVALID_OPTION'])
})

test('a created row is found although it was cached as missing', async () => {
  const create = async ({ loaders, write }) => {
    await loaders.user.load(9)
    return { userId: write(9, { name: 'new' }).id }
  }
  const { data } = await mutate('ByResolver', create, { select: '{ user { name } }' })
  expect(data.act).toEqual({ user: { name: 'new' } })
})

test('every loader of the type is invalidated, each by its own ID', async () => {
  const extra = ({ db }) => ({
    byName: defineLoader({ fetch: () => db.all().slice(0, 1), idOf: (row) => row.name, type: 'Named' }),
  })
  const resolve = async ({ loaders }) => ({ ...(await loaders.byName.load('v1')) })
  const { cache, dropped } = await mutate('User', resolve, { extra })
  expect([dropped, await cache.peek('byName', 'v1')]).toEqual([[1], { status: 'absent' }])
})

const renamed = ({ loaders, write }) => write(1, { name: 'v2' }) && loaders.user.load(1)

test.each([
  ['User', renamed, '{ name }', { name: 'v2' }],
  ['[User]', (tools) => [renamed(tools), renamed(tools)], '{ name }', [{ name: 'v2' }, { name: 'v2' }]],
  [
    'Payload',
    (tools) => ({ ok: true, user: renamed(tools) }),
    '{ ok user { name } }',
    { ok: true, user: { name: 'v2' } },
  ],
])('a cached row returned in %s shows the write', async (type, resolve, select, act) => {
  expect((await mutate(type, resolve, { select })).data).toEqual({ act })
})

test('a cached row stays as it is beside its new version, and when it was deleted', async () => {
  const both = async ({ loaders, write }) => ({
    before: await loaders.user.load(1),
    user: write(1, { name: 'v2' }),
  })
  const { data } = await mutate('Payload', both, { select: '{ before { name } user { name } }' })
  expect(data.act).toEqual({ before: { name: 'v1' }, user: { name: 'v2' } })

  const remove = ({ loaders, db }) => loaders.user.load(1).finally(() => db.remove(1))
  const removed = await mutate('User', remove, { select: '{ name }' })
  expect(removed.data.act).toEqual({ name: 'v1' })
  expect(await (await removed.cache.forRequest()).user.load(1)).toBeNull()
})
