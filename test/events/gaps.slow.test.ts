import { EventEmitter, on } from 'node:events'
import { defineLoader } from 'freshloader'
import { pubSubEvents } from 'freshloader/events'
import { redisStore } from 'freshloader/redis'
import { embeddedStore, withMiddleware } from 'freshloader/store'
import { PubSub } from 'graphql-subscriptions'
import { expect, test } from 'vitest'
import { local, read } from '../support/local.js'
import { users } from '../support/source.js'
import { until } from '../support/until.js'
import { useRedis, World } from '../support/world.js'
import { ALL_USERS, follower } from './follower.js'

const redis = useRedis()
const toUser = (id) => ({ user: id })

/** Servers that each follow one topic, beside one that only reads. `crash` cuts a server off without a word. */
async function fleet(
  connect = (
    (store) => () =>
      store
  )(embeddedStore()),
) {
  const parts = await follower(new World(connect))
  const emitter = new EventEmitter().setMaxListeners(0)
  const topic = (name = 'users') => pubSubEvents(new PubSub({ eventEmitter: emitter }), name)
  const start = async (source = topic(), options = {}) => {
    let refused: string[] = []
    const store = withMiddleware(connect(), (call, next) =>
      refused.includes(call.method) ? Promise.reject(new Error('cut off')) : next(),
    )
    const cache = parts.world.server(parts.loaders, { store, onError() {} })
    await cache.invalidateOn(source, toUser, { feeds: ['user'], ...options }).ready
    const refuse = (...methods) => {
      refused = methods
    }
    return { cache, refuse, crash: () => refuse('lock', 'unlock', 'invalidate', 'catchUp') }
  }
  return { ...parts, emitter, topic, start }
}

test('a rolling deploy keeps the cache, and a restart drops what the feed feeds, under the documented ACL', async () => {
  const rule =
    '~fl:* +eval +evalsha +info +time +get +mget +set +setrange +del +pttl +pexpire +hset +hmget +hgetall +hlen +xadd +xtrim +xlen +xrange +xrevrange'
  await redis()
    .client()
    .call('ACL', 'SETUSER', 'app', 'on', '>secret', ...rule.split(' '))
  const { start, warm, dropped, sent } = await fleet(() =>
    redisStore(redis().client({ username: 'app', password: 'secret' })),
  )
  let old = [await start()]
  await warm()
  const before = sent()
  for (const size of [1, 6, 1]) {
    const next = await Promise.all(Array.from({ length: size }, () => start()))
    await Promise.all(old.map(({ cache }) => cache.close()))
    old = next
  }
  expect([await dropped(), sent()]).toEqual([[], before])
  await old[0].cache.close()
  await start()
  expect(await dropped()).toEqual(ALL_USERS)
})

test('after a crash, servers that start together do not answer for each other', async () => {
  const { start, warm, dropped } = await fleet()
  await start().then(async (first) => {
    const second = await start()
    await warm()
    first.crash()
    second.crash()
  })
  await Promise.race([start(), start()])
  expect(await dropped()).toEqual(ALL_USERS)
})

test('a listener that cannot deliver what it heard does not answer', async () => {
  const { start, emitter, warm, dropped } = await fleet()
  const old = await start()
  await warm()
  old.refuse('invalidate')
  emitter.emit('users', 1)
  await start()
  expect(await dropped()).toEqual(ALL_USERS)
})

test('a server that starts up drops a feed that has no record, whoever follows others', async () => {
  const { start, topic, warm, dropped } = await fleet()
  for (const [source, options] of [[topic()], [topic('other')], [topic(), { name: 'shard 2' }]]) {
    await start(source, options)
    expect(await dropped()).toEqual(ALL_USERS)
    await warm()
  }
})

test('an iterable that was stopped leaves a gap, and one that ended does not', async () => {
  const { start, emitter, dropped } = await fleet()
  await start(on(emitter, 'job', { close: ['done'] }))
  emitter.emit('done')
  await until(() => emitter.listenerCount('job')).toBe(0)
  const { cache } = await start(on(emitter, 'job'))
  await cache.close()
  expect(await dropped()).toEqual([])
  await start(on(emitter, 'job'))
  expect(await dropped()).toEqual(ALL_USERS)
})

test('a cache without a store makes up for its own pause', async () => {
  const db = users()
  const { cache } = local({ user: defineLoader({ fetch: db.fetch }) })
  const follow = () => cache.invalidateOn(pubSubEvents(new PubSub(), 'users'), toUser)
  const first = follow()
  await first.ready
  await read(cache, 'user', 1)
  await first.stop()
  db.put({ id: 1, name: 'v2' })
  await follow().ready
  expect((await read(cache, 'user', 1)).name).toBe('v2')
})
