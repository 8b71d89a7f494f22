// Compiled against the installed package. Exported values need types that a declaration file can name.
import { createCache, defineLoader, type FetchInfo, type LoadersOf } from 'freshloader'
import { embeddedStore } from 'freshloader/store'

export const user = defineLoader({ fetch: (ids: readonly number[]) => ids.map((id) => ({ id })) })
export const posts = defineLoader({
  fetch: (ids: readonly number[], _: FetchInfo<{ limit: number }>) => ids.map((author) => ({ author })),
  groupBy: (post) => post.author,
})
export const store = embeddedStore()
export const cache = createCache({ namespace: 'blog', store, loaders: { user, posts } })

export const context = async () => ({ loaders: await cache.forRequest() })
export const stats = () => cache.stats()
export const peek = () => cache.peek('user', 1)
export const invalidate = () => cache.invalidate({ user: 1 })
export const lock = () => cache.tryLock('job', '1s')

export function read(loaders: LoadersOf<typeof cache>): Promise<{ id: number } | null> {
  // @ts-expect-error The types have not decayed to any.
  loaders.user.load({})
  return loaders.user.load(1)
}

export const follow = (ids: AsyncIterable<number>) => cache.invalidateOn(ids, (id) => ({ user: id }))
export const stale = (loaders: LoadersOf<typeof cache>) => loaders.user.staleInfo(1)
