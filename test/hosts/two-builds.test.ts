import { makeExecutableSchema } from '@graphql-tools/schema'
import { defineLoader } from 'freshloader'
import { prometheus } from 'freshloader/prometheus'
import { Registry } from 'prom-client'
import { beforeAll, expect, test, vi } from 'vitest'
import { apollo } from '../graphql/servers.js'
import { ManualClock } from '../support/clock.js'
import { local, read } from '../support/local.js'
import { table } from '../support/source.js'
import { embeddedWorld, World } from '../support/world.js'

// A process may load both the ES and the CommonJS build. `other` is such a second copy of every module.
let other: Record<string, (...parameters: unknown[]) => never>
beforeAll(async () => {
  vi.resetModules()
  other = {
    ...(await import('freshloader/events')),
    ...(await import('freshloader/apollo')),
    ...(await import('freshloader/store')),
    ...(await import('freshloader/prometheus')),
  }
  expect(other.prometheus).not.toBe(prometheus)
})

test('an event of the other build waits for its mutation, and its row is loaded again', async () => {
  const world = embeddedWorld()
  const db = table({ id: 1, name: 'v1' })
  const [a, b] = [1, 2].map(() => world.server({ user: defineLoader({ fetch: db.fetch }) }))
  const heard = []
  const engine = { publish: (_topic, row) => void heard.push(row, read(b, 'user', 1)) }
  const pubsub = other.invalidatingPubSub(a, engine, {})
  const rename = async (_, _args, { loaders }) => {
    const old = await loaders.user.load(1)
    db.put({ id: 1, name: 'v2' })
    await pubsub.publish('changed', old)
    await Promise.all(heard)
  }
  const typeDefs = 'type Query { a: Int } type Mutation { rename: Boolean }'
  const schema = makeExecutableSchema({ typeDefs, resolvers: { Mutation: { rename } } })
  const server = await apollo(a, schema, { mutations: { rename: () => ({ user: 1 }) } })
  await read(b, 'user', 1)
  await server.run('mutation { rename }')
  expect(await Promise.all(heard)).toMatchObject([{ name: 'v2' }, { name: 'v2' }])
})

test('a server refuses a second plugin from the other build', async () => {
  const { cache } = local({})
  const schema = makeExecutableSchema({ typeDefs: 'type Query { a: Int }' })
  const config = { plugins: [other.apolloPlugin(cache)] }
  await expect(apollo(cache, schema, {}, {}, config)).rejects.toThrow('one apolloPlugin')
})

test('a wait for permits in the other build’s store is not taken for a timeout', async () => {
  const clock = new ManualClock()
  const store = other.embeddedStore({ clock })
  const world = new World(() => store)
  const cache = world.server({}, { clock, storeTimeout: '100ms' })
  await store.catchUp(world.namespace, undefined, { name: 'silent/1' })
  const cleared = cache.clear()
  await clock.advance(600)
  expect([await cleared, world.errors]).toEqual([{ delivered: true }, []])
})

test('both builds share one registry of metrics', async () => {
  const registry = new Registry()
  prometheus(local({ user: defineLoader({ fetch: () => [] }) }).cache, { registry, name: 'first' })
  other.prometheus(local({ user: defineLoader({ fetch: () => [] }) }).cache, { registry, name: 'second' })
  expect(await registry.metrics()).toMatch(/cache="second"/)
})
