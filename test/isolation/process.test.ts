import { defineLoader } from 'freshloader'
import { buildSchema, graphql } from 'graphql'
import { expect, test, vi } from 'vitest'
import { flush } from '../support/clock.js'
import { local, read } from '../support/local.js'
import { users } from '../support/source.js'
import { watchUnhandled } from '../support/unhandled.js'

const fail = () => {
  throw new Error('refused')
}

const code = (code: string) => expect.objectContaining({ code })

test.each([
  ['a long ID', ({ user }) => user.load('x'.repeat(4097)), code('LIMIT_EXCEEDED')],
  ['a null ID', ({ user }) => user.get(null), code('INVALID_ID')],
  ['bad arguments', ({ user }) => user.load(2, { filter: fail }), code('INVALID_ARGS')],
  ['a bad list', ({ user }) => user.loadMany([2, null]), code('INVALID_ID')],
  ['another loader’s scope', ({ scoped }) => scoped.load(2), code('INVALID_SCOPE')],
  ['a cacheKeyFn', ({ keyed }) => keyed.load(2), 'refused'],
  ['the resolver’s own fault', fail, 'refused'],
])('a throw for %s leaves no rejection unhandled', async (_name, call, thrown) => {
  const unhandled = watchUnhandled()
  const { cache } = local({
    user: defineLoader({ fetch: fail }),
    own: defineLoader({ shared: false, batch: (ids) => ids.map(() => new Error('no such user')) }),
    scoped: defineLoader({ fetch: fail, scope: () => undefined }),
    keyed: defineLoader({ fetch: fail, cacheKeyFn: fail }),
  })
  const loaders = await cache.forRequest()
  const { user, own } = loaders
  user.prime(9, new Error('primed'))
  const resolver = () => [
    user.load(1),
    user.load(1),
    user.get(1),
    user.get(3),
    own.load(1),
    user.load(9),
    call(loaders),
  ]
  expect(resolver).toThrow(thrown)
  await flush()
  expect(() => [own.load(1), own.get(1), call(loaders)]).toThrow(thrown)
  await flush()
  expect(unhandled).toEqual([])
  await expect(user.load(1)).rejects.toThrow('refused')
})

test.each([
  ['its items', '{ users { id } }'],
  ['a field of its items', '{ posts { author { id } } }'],
])(
  'a non-null list that meets an uncached and a cached missing row in %s ends no process',
  async (_, source) => {
    const unhandled = watchUnhandled()
    const { cache } = local({ user: defineLoader({ fetch: users().fetch }) })
    await read(cache, 'user', 8)
    const { user } = await cache.forRequest()
    const { data, errors } = await graphql({
      source,
      schema: buildSchema(
        'type User { id: ID } type Post { author: User! } type Query { users: [User!], posts: [Post!] }',
      ),
      rootValue: {
        users: () => [9, 8].map((id) => user.get(id)),
        posts: () => [9, 8].map((id) => ({ author: () => user.get(id) })),
      },
    })
    await flush()
    expect([Object.values(data), errors.length, unhandled]).toEqual([[null], 1, []])
    expect(user.get(8)).toBeNull()
  },
)

test('a list that only claims a length is refused before room is made for it', async () => {
  const { user } = await local({ user: defineLoader({ fetch: fail }) }).cache.forRequest()
  let reads = 0
  const ids = new Proxy({ length: 1e9 }, { get: (list, name) => (++reads > 100 ? fail() : list[name]) })
  expect(() => user.loadMany(ids)).toThrow('Expected an ID')
})

test('a batchScheduleFn that throws fails that call alone', async () => {
  const batchScheduleFn = vi.fn(setImmediate).mockImplementationOnce(fail)
  const { user } = await local({
    user: defineLoader({ fetch: users().fetch, batchScheduleFn }),
  }).cache.forRequest()
  expect(() => user.get(1)).toThrow('refused')
  expect(await Promise.all([user.get(1), user.load(2)])).toMatchObject([{ id: 1 }, { id: 2 }])
})
