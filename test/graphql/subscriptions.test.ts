import { EventEmitter } from 'node:events'
import { invalidatingPubSub } from 'freshloader/events'
import { PubSub, withFilter } from 'graphql-subscriptions'
import { describe, expect, test } from 'vitest'
import { until } from '../support/until.js'
import { redisWorld, useRedis } from '../support/world.js'
import { socket, yoga } from './servers.js'
import { teams } from './teams.js'

const redis = useRedis()

describe.each([
  ['graphql-ws', socket],
  ['Yoga', yoga],
])('subscriptions on %s', (_name, serve) => {
  /** A publishes, and B serves the subscribers. */
  async function setUp(options = {}, cacheOptions = {}) {
    const world = redisWorld(redis())
    const { db, write, loaders, schemaOf } = teams()
    const emitter = new EventEmitter().setMaxListeners(0)
    const engine = new PubSub({ eventEmitter: emitter })
    const a = world.server(loaders)
    const publisher = invalidatingPubSub(a, engine, { changed: ({ id }) => ({ user: id }) })
    const events = () => engine.asyncIterableIterator('changed')
    const resolve = ({ id }, _, { loaders }) => loaders.user.get(id)
    const judged = []
    const isAllowed = async (_, __, { loaders }) => {
      judged.push((await loaders.user.load(3)).name)
      return judged.at(-1) !== 'banned'
    }
    const schema = schemaOf(
      'type Subscription { changed: User, guarded: User, polled: String, refused: User }',
      {
        Subscription: {
          changed: { subscribe: events, resolve },
          guarded: { subscribe: withFilter(events, isAllowed), resolve },
          polled: {
            async *subscribe(_, __, { loaders }) {
              yield { polled: (await loaders.user.get(1)).name }
              write(1, { name: 'v2' })
              await a.invalidate({ user: 1 })
              yield { polled: (await loaders.user.get(1)).name }
            },
          },
          refused: { subscribe: () => Promise.reject(new Error('refused')) },
        },
      },
    )
    const b = world.server(loaders, cacheOptions)
    const server = await serve(b, schema, options)
    const listeners = () => emitter.listenerCount('changed')
    const rename = (id, name) => publisher.publish('changed', write(id, { name }))
    return { world, db, b, server, listeners, rename }
  }

  test('each payload is as new as its event despite maxStaleness, and has its own trace', async () => {
    const { server, listeners, rename } = await setUp({ trace: true }, { maxStaleness: '1h' })
    await server.run('{ user(id: 1) { name } }')
    const { results } = server.subscribe('subscription { changed { name } }')
    await until(listeners).toBe(1)
    for (const name of ['v2', 'v3', 'v4']) {
      await rename(1, name)
      await until(() => results.at(-1)?.data.changed.name).toBe(name)
    }
    expect(results.map(({ extensions }) => extensions.freshloader.loaders.user.batchCount)).toEqual([1, 1, 1])
  })

  test('fan-out: 100 subscribers cost one invalidation and one fetch', async () => {
    const { world, db, server, listeners, rename } = await setUp()
    const all = Array.from({ length: 100 }, () => server.subscribe('subscription { changed { name } }'))
    await until(listeners).toBe(100)
    await rename(1, 'v2')
    await until(() => all.flatMap(({ results }) => results)).toEqual(
      Array(100).fill({ data: { changed: { name: 'v2' } } }),
    )
    expect(db.calls).toEqual([[1]])
    expect(world.calls.filter(({ method }) => method === 'invalidate')).toHaveLength(1)
  })

  test('leak: 100 subscriptions on a silent topic leave no listener', async () => {
    const { server, listeners } = await setUp()
    const all = Array.from({ length: 100 }, (_, index) =>
      server.subscribe(`subscription { ${index % 2 ? 'changed' : 'guarded'} { name } }`),
    )
    await until(listeners).toBe(100)
    for (const { stop } of all) stop()
    await until(listeners).toBe(0)
  })

  test('a filter reads fresh values, also after an event that it refused', async () => {
    const { db, server, listeners, rename } = await setUp()
    const { results } = server.subscribe('subscription { guarded { name } }')
    await until(listeners).toBe(1)
    await rename(1, 'v2')
    await until(() => results.length).toBe(1)
    await rename(3, 'banned')
    await until(() => db.calls.length).toBe(3)
    await rename(3, 'back')
    await until(() => results.map(({ data }) => data.guarded.name)).toEqual(['v2', 'back'])
  })

  test('loaders that a subscribe resolver keeps never go stale', async () => {
    const { results } = (await setUp()).server.subscribe('subscription { polled }')
    await until(() => results.map(({ data }) => data.polled)).toEqual(['v1', 'v2'])
  })

  test('a subscribe resolver’s error reaches the client', async () => {
    const { results } = (await setUp()).server.subscribe('subscription { refused { id } }')
    await until(() => results[0]?.errors[0].message).toBe('refused')
  })

  test('an event after the cache has closed ends the subscription', async () => {
    const { b, server, listeners, rename } = await setUp()
    server.subscribe('subscription { changed { name } }')
    await until(listeners).toBe(1)
    await b.close()
    await rename(1, 'v2')
    await until(listeners).toBe(0)
  })
})
