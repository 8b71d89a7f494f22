import {
  createCache,
  defineLoader,
  type FetchInfo,
  type LoadersOf,
  type RequestFetchInfo,
  type Targets,
} from 'freshloader'
import { expectTypeOf } from 'vitest'
import { db, type Post, type Status, type User } from '../docs/blog.js'

const user = defineLoader({
  fetch: (ids: readonly string[]) => db.usersByIds(ids),
  ttl: (value, id) => {
    expectTypeOf(value).toEqualTypeOf<User>()
    expectTypeOf(id).toEqualTypeOf<string>()
    return '10m'
  },
})
const post = defineLoader({ fetch: db.postsByIds, idOf: (row) => row.id })
const postsByAuthor = defineLoader({
  fetch: (ids: readonly string[], { args }: FetchInfo<{ status: Status }>) => db.postsOf(ids, args.status),
  dependsOn: (posts) => ({ post: posts.map((row) => row.id) }),
  groupBy: (row) => row.authorId,
  seeds: (posts) => ({ post: posts }),
})
const count = defineLoader({
  fetch: async (ids: readonly number[], _: FetchInfo<{ since?: Date }>) =>
    new Map<number, number | Error>(ids.map((id) => [id, 1])),
  normalizeArgs: (args) => ({ since: args.since }),
})
const positional = defineLoader({
  batch: async (ids: readonly number[]) => ids.map((id) => (id ? `${id}` : new Error())),
})
const sparse = defineLoader({
  batch: async (ids: readonly number[]) => ids.map((id) => (id ? `${id}` : undefined)),
})
const errorLike = defineLoader({
  fetch: (ids: readonly number[]) => ids.map((id) => ({ id, name: '', message: '' })),
})
const composite = defineLoader({
  fetch: (ids: readonly { org: number; user: string }[]) => ids.map((id) => ({ id, role: 'admin' })),
})
const loaders = { user, post, postsByAuthor, count, positional, sparse, errorLike, composite }
const cache = createCache({ loaders })

export async function reads(): Promise<void> {
  const request = await cache.forRequest()
  expectTypeOf(request).toEqualTypeOf<LoadersOf<typeof cache>>()
  expectTypeOf(request.user.load('1')).toEqualTypeOf<Promise<User | null>>()
  expectTypeOf(request.user.get('1')).toEqualTypeOf<User | null | Promise<User | null>>()
  expectTypeOf(request.user.loadMany(['1'])).toEqualTypeOf<Promise<(User | null | Error)[]>>()
  expectTypeOf(request.postsByAuthor.load('1', { status: 'draft' })).toEqualTypeOf<Promise<Post[]>>()
  expectTypeOf(request.count.load(1)).toEqualTypeOf<Promise<number | null>>()
  expectTypeOf(request.positional.load(1)).toEqualTypeOf<Promise<string>>()
  expectTypeOf(request.sparse.load(1)).toEqualTypeOf<Promise<string | null>>()
  expectTypeOf((await request.errorLike.load(1))?.message).toEqualTypeOf<string | undefined>()
  // @ts-expect-error the ID is a string
  request.user.load(1)
  // @ts-expect-error it takes no arguments
  request.user.load('1', { status: 'draft' })
  // @ts-expect-error the arguments are required
  request.postsByAuthor.load('1')
  // @ts-expect-error no such status
  request.postsByAuthor.load('1', { status: 'gone' })
  // @ts-expect-error no such loader
  request.comment
}

export async function writes(row: User): Promise<void> {
  const targets: Targets<typeof loaders> = {
    user: [1, '2', 3n],
    postsByAuthor: 7,
    $tags: 'sale',
    $all: ['post'],
  }
  expectTypeOf((await cache.invalidate(targets)).delivered).toEqualTypeOf<boolean>()
  await cache.invalidate({ composite: { org: '1', user: 'a' } })
  await cache.set('user', '1', row, { ttl: '1m' })
  await cache.set('user', 1, row)
  expectTypeOf((await cache.writeThrough('user', '1', async () => row)).value).toEqualTypeOf<User>()
  const peeked = await cache.peek('user', '1')
  if (peeked.status === 'hit') expectTypeOf(peeked.value).toEqualTypeOf<User>()
  expectTypeOf(cache.stats().user.memory.hits).toEqualTypeOf<number>()
  // @ts-expect-error no such loader
  await cache.invalidate({ usr: 1 })
  // @ts-expect-error a part of the ID is missing
  await cache.invalidate({ composite: { org: 1 } })
  // @ts-expect-error no such loader
  await cache.invalidateAll('usr')
  // @ts-expect-error not a user
  await cache.set('user', '1', { id: '1' })
  await createCache({}).invalidate({ anything: [1, { a: 1 }] })
}

export async function contexts(): Promise<void> {
  const scoped = defineLoader({
    scope: (context: { tenant: number }) => context.tenant,
    fetch: (ids: readonly string[], { scope }) => ids.map((id) => ({ id, scope })),
  })
  const own = defineLoader({
    shared: false,
    fetch: (ids: readonly string[], { context }: RequestFetchInfo<object, { viewer: User }>) =>
      ids.map((id) => ({ id, viewer: context.viewer })),
  })
  const both = createCache({ loaders: { scoped, own, user } })
  const request = await both.forRequest({ tenant: 1, viewer: await db.renameUser('1', 'a') })
  expectTypeOf(request.scoped.load('1')).toEqualTypeOf<Promise<{ id: string; scope: number } | null>>()
  // @ts-expect-error the context lacks the viewer
  await both.forRequest({ tenant: 1 })
  // @ts-expect-error the context is required
  await both.forRequest()
  // @ts-expect-error a shared fetch gets no context
  defineLoader({ fetch: (_: readonly string[], { context }) => [context] })
}

// @ts-expect-error not a duration
defineLoader({ fetch: db.usersByIds, ttl: '10 minutes' })
// @ts-expect-error postsByAuthor depends on post, which this cache lacks
createCache({ loaders: { postsByAuthor } })
