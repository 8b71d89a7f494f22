import { EventEmitter, on } from 'node:events'
import { pubSubEvents } from 'freshloader/events'
import { PubSub } from 'graphql-subscriptions'
import { expect, test } from 'vitest'
import { flush } from '../support/clock.js'
import { deferred } from '../support/gate.js'
import { until } from '../support/until.js'
import { redisWorld, useRedis } from '../support/world.js'
import { ALL_USERS, follower } from './follower.js'

const redis = useRedis()
const feeds = ['user']
const toUser = (id) => ({ user: id })

async function* listed(events) {
  yield* events
}

function topic() {
  const emitter = new EventEmitter()
  const engine = new PubSub({ eventEmitter: emitter })
  return {
    engine,
    source: pubSubEvents(engine, 'topic'),
    publish: (event) => emitter.emit('topic', event),
    listeners: () => emitter.listenerCount('topic'),
  }
}

test('an iterable’s events reach another server, and its end is no break', async () => {
  const { world, loaders, dropped, codes } = await follower(redisWorld(redis()))
  const other = world.server(loaders)
  await other.invalidateOn(listed([1, null, 3]), async (id) => id && toUser(id)).ready
  await until(dropped).toEqual(['user 1', 'user 3'])
  await other.close()
  expect([await dropped(), codes()]).toEqual([['user 1', 'user 3'], []])
})

test('a burst is one round trip, and what comes meanwhile is one more', async () => {
  const { world, cache, sent, dropped } = await follower()
  const { source, publish } = topic()
  const following = cache.invalidateOn(source, toUser)
  await following.ready
  const held = world.hold('invalidate', 'reply')
  for (let count = 0; count < 1000; count++) publish(1)
  await held.reached
  for (let count = 0; count < 50; count++) await flush().then(() => publish(2))
  held.open()
  await following.stop()
  expect([sent(), await dropped()]).toEqual([2, ['user 1', 'user 2']])
})

test('a burst too large to remember becomes its whole loader', async () => {
  const { cache, sent, dropped } = await follower()
  const { source, publish } = topic()
  const following = cache.invalidateOn(source, toUser)
  for (let id = 10; id < 30_000; id++) publish(id)
  await following.stop()
  expect([sent(), await dropped()]).toEqual([1, ALL_USERS])
})

test('an iterable waits for slow rules, and a source that cannot wait is covered whole', async () => {
  const { cache, dropped, codes } = await follower()
  const answer = deferred()
  let calls = 0
  const rule = () => ++calls && answer.promise
  cache.invalidateOn(listed(Array(500)), rule, { feeds })
  await flush()
  expect(calls).toBe(100)

  const { source, publish } = topic()
  cache.invalidateOn(source, rule, { feeds })
  for (let count = 0; count <= 10_000; count++) publish(1)
  await until(dropped).toEqual(ALL_USERS)
  expect([calls, codes()]).toEqual([10_100, ['LIMIT_EXCEEDED']])
  answer.resolve()
  await until(() => calls).toBe(10_500)
})

test.each([
  ['{', 'CALLBACK_FAILED'],
  ['{"user":null}', 'INVALID_ID'],
  ['{"usr":1}', 'UNKNOWN_LOADER'],
  ['7', 'INVALID_TARGET'],
])('the malformed event %s is reported and covered, and the stream goes on', async (event, code) => {
  const { cache, warm, dropped, codes } = await follower()
  const { source, publish } = topic()
  await cache.invalidateOn(source, JSON.parse, { feeds }).ready
  publish(event)
  await until(dropped).toEqual(ALL_USERS)
  await warm()
  publish('{"user":2}')
  await until(dropped).toEqual(['user 2'])
  expect(codes()).toEqual([code])
})

test('a break invalidates at once, on resubscribing, and once more when that has settled', async () => {
  const { cache, clock, warm, dropped, codes } = await follower()
  const emitter = new EventEmitter()
  await cache.invalidateOn(() => on(emitter, 'event'), toUser, { feeds }).ready
  expect(await dropped()).toEqual([])
  emitter.emit('error', new Error('lost'))
  for (const wait of [0, 100, 1000]) {
    await clock.advance(wait)
    await until(dropped).toEqual(ALL_USERS)
    await warm()
  }
  emitter.emit('event', 2)
  await until(dropped).toEqual(['user 2'])
  expect(codes()).toEqual(['STREAM_FAILED'])
})

test('retries back off up to ten seconds, also when each subscription ends at once', async () => {
  const { cache, clock } = await follower()
  const start = clock.now()
  const times = []
  const open = () => (times.push(clock.now() - start) % 2 ? listed([]) : Promise.reject(new Error('down')))
  cache.invalidateOn(open, toUser)
  await clock.advance(33_000)
  expect(times).toEqual([0, 100, 300, 700, 1500, 3100, 6300, 12_700, 22_700, 32_700])
})

test('a generator that throws clears the namespace by default, and is given up', async () => {
  const { world, cache, clock, dropped } = await follower()
  cache.invalidateOn(listed([Promise.reject(new Error('lost'))]), toUser)
  await clock.advance(60_000)
  expect(await dropped()).toEqual([...ALL_USERS, 'post 1'])
  expect(world.errors.map(({ message }) => message)).toEqual([
    expect.stringContaining('broke: lost'),
    expect.stringContaining('no longer followed'),
  ])
})

test('repeatAfter sends each target again, never early, unless it is stopped', async () => {
  const { cache, clock, warm, dropped } = await follower()
  const { source, publish } = topic()
  const following = cache.invalidateOn(source, toUser, { repeatAfter: '2s' })
  publish(1)
  await clock.advance(1000)
  publish(2)
  await until(dropped).toEqual(['user 1', 'user 2'])
  await warm()
  await clock.advance(1000)
  await until(dropped).toEqual(['user 1'])
  await following.stop()
  expect(await dropped()).toEqual(['user 1', 'user 2'])
})

test('after gets events in order, each once its targets are invalidated', async () => {
  const { world, cache, codes } = await follower()
  const { source, publish } = topic()
  const slow = deferred()
  const heard = []
  const after = (id) => {
    heard.push(id)
    if (id === 2) throw new Error('failed')
  }
  cache.invalidateOn(source, (id) => (id === 2 ? slow.promise : toUser(id)), { after })
  const held = world.hold('invalidate', 'reply')
  for (const id of [1, 2, 3]) publish(id)
  await held.reached
  await flush()
  expect(heard).toEqual([])
  held.open()
  await until(() => heard).toEqual([1])
  slow.resolve(toUser(2))
  await until(() => heard).toEqual([1, 2, 3])
  expect(codes()).toEqual(['CALLBACK_FAILED'])
})

test('close stops every follower, whatever it is waiting for', async () => {
  const { cache, clock, codes } = await follower()
  const { engine, source, listeners } = topic()
  const never = new Promise(() => {})
  await cache.invalidateOn(source, toUser).ready
  await cache.invalidateOn(engine.asyncIterableIterator('topic'), toUser).ready
  await cache.invalidateOn(listed([never]), toUser).ready
  const opening = cache.invalidateOn(() => never, toUser)
  expect(listeners()).toBe(2)
  await cache.close()
  await flush()
  expect([listeners(), clock.pendingTimers, codes()]).toEqual([0, 0, []])
  await expect(opening.ready).rejects.toMatchObject({ code: 'STREAM_FAILED' })
  expect(() => cache.invalidateOn(source, toUser)).toThrow('closed')
})

test('stop covers an event whose rule has not answered', async () => {
  const { cache, clock, dropped } = await follower()
  const { source, publish } = topic()
  const following = cache.invalidateOn(source, () => new Promise(() => {}), { feeds })
  publish(1)
  await Promise.all([following.stop(), clock.advance(1000)])
  expect(await dropped()).toEqual(ALL_USERS)
})

test.each([
  ['an async iterable', [[1], toUser]],
  ['a function', [listed([])]],
  ['Did you mean "user"?', [listed([]), toUser, { feeds: ['usr'] }]],
  ['to name a loader', [listed([]), toUser, { feeds: [] }]],
  ['Did you mean "feeds"?', [listed([]), toUser, { feed: feeds }]],
])('misuse is refused: %s', async (message, parameters) => {
  const { cache } = await follower()
  expect(() => cache.invalidateOn(...parameters)).toThrow(message)
})
