import { defineLoader } from 'freshloader'
import { ManualClock } from '../support/clock.js'
import { users } from '../support/source.js'
import { embeddedWorld } from '../support/world.js'

export const ALL_USERS = ['user 1', 'user 2', 'user 3']

/** A cache on a manual clock with three users and one post cached. `dropped` says which of them are gone. */
export async function follower(world = embeddedWorld()) {
  const clock = new ManualClock()
  const loaders = {
    user: defineLoader({ fetch: users().fetch }),
    post: defineLoader({ fetch: users().fetch }),
  }
  const cache = world.server(loaders, { clock, storeTimeout: '1h' })
  const warm = async () => {
    await world.settled()
    const { user, post } = await cache.forRequest()
    await Promise.all([user.loadMany([1, 2, 3]), post.load(1)])
    await world.settled()
  }
  const dropped = async () => {
    const entries = [...(await cache.peekMany('user', [1, 2, 3])), await cache.peek('post', 1)]
    return [...ALL_USERS, 'post 1'].filter((_, index) => entries[index].status === 'absent')
  }
  await warm()
  return {
    world,
    clock,
    cache,
    loaders,
    warm,
    dropped,
    codes: () => world.errors.map(({ code }) => code),
    sent: () => world.calls.filter(({ method }) => method === 'invalidate').length,
  }
}
