import { defineLoader } from 'freshloader'
import { table } from '../support/source.js'

/** Every ID, argument, scope, tag, value and error message below holds this word. */
export const PRIVATE = 'private'

export function userLoaders() {
  const source = table({ id: 'private-1', name: PRIVATE }, { id: 'private-2', name: PRIVATE })
  return { source, loaders: { user: defineLoader({ fetch: source.fetch, scope: () => PRIVATE }) } }
}

/** A cold batch of two, a memory hit, an invalidation of an ID and a tag, a failed fetch and a reported fault. */
export async function traffic(cache, source) {
  const load = async (...ids) => (await cache.forRequest({})).user.loadMany(ids, { filter: PRIVATE })
  await load('private-1', 'private-2')
  await load('private-1')
  await cache.invalidate({ user: 'private-1', $tags: PRIVATE })
  source.failure = new Error(PRIVATE)
  await load('private-1')
  source.failure = undefined

  const stop = cache.observe(() => {
    stop()
    throw new Error(PRIVATE)
  })
  await cache.forRequest({})
}
