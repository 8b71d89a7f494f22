// Uses entry points of the installed package, and prints the name of each that works:
// node entries.mjs import|require <Redis URL> <entry>...
import assert from 'node:assert/strict'
import { randomUUID } from 'node:crypto'
import { createRequire } from 'node:module'

const [format, url, ...entries] = process.argv.slice(2)
const load = format === 'import' ? (name) => import(name) : createRequire(import.meta.url)

const { createCache, defineLoader, FreshloaderError } = await load('freshloader')
const { embeddedStore } = await load('freshloader/store')

const typeDefs = 'type Query { name: String }'
const resolveName = async (_, __, { loaders }) => (await loaders.user.get(1)).name

function world(options) {
  let fetches = 0
  const user = defineLoader({ fetch: (ids) => ids.map((id) => ({ id, name: `v${++fetches}` })) })
  const cache = createCache({ namespace: randomUUID(), storeTimeout: '20s', loaders: { user }, ...options })
  return { cache, name: async () => (await (await cache.forRequest()).user.load(1)).name }
}

/** The second server would call its own first fetch "v1". */
async function expectShared(options) {
  const namespace = randomUUID()
  const [one, other] = [world({ namespace, ...options }), world({ namespace, ...options })]
  await one.cache.set('user', 1, { id: 1, name: 'shared' })
  assert.equal(await other.name(), 'shared')
  await Promise.all([one.cache.close(), other.cache.close()])
}

async function expectInvalidation(change) {
  const { cache, name } = world()
  assert.deepEqual([await name(), await name()], ['v1', 'v1'])
  await change(cache)
  assert.equal(await name(), 'v2')
}

const USES = {
  store: () => expectShared({ store: embeddedStore() }),
  msgpack: ({ msgpackCodec }) => expectShared({ store: embeddedStore(), codec: msgpackCodec() }),
  graphql: ({ invalidating }) =>
    expectInvalidation((cache) =>
      invalidating(
        cache,
        () => ({ user: 1 }),
        () => true,
      )({}, {}, {}),
    ),
  events: ({ invalidatingPubSub }) =>
    expectInvalidation((cache) =>
      invalidatingPubSub(cache, { publish() {} }, (user) => ({ user })).publish('changed', 1),
    ),

  async conformance({ conformanceTests }) {
    const store = embeddedStore()
    await conformanceTests(() => store)[0].run()
  },

  async redis({ redisStore }) {
    assert.throws(() => redisStore({}), FreshloaderError)
    const client = new (await load('ioredis')).Redis(url)
    await expectShared({ store: redisStore(client) })
    client.disconnect()
  },

  async apollo({ apolloPlugin }) {
    const { ApolloServer } = await load('@apollo/server')
    const resolvers = { Query: { name: resolveName } }
    const server = new ApolloServer({ typeDefs, resolvers, plugins: [apolloPlugin(world().cache)] })
    const { body } = await server.executeOperation({ query: '{ name }' })
    assert.equal(body.singleResult.data.name, 'v1')
    await server.stop()
  },

  async envelop({ envelopPlugin }) {
    const { envelop, useEngine } = await load('@envelop/core')
    const { buildSchema, execute, parse } = await load('graphql')
    const schema = buildSchema(typeDefs)
    schema.getQueryType().getFields().name.resolve = resolveName
    const engine = envelop({ plugins: [useEngine({ execute }), envelopPlugin(world().cache)] })()
    const { data } = await engine.execute({ schema, document: parse('{ name }'), contextValue: {} })
    assert.equal(data.name, 'v1')
  },

  async mercurius({ mercuriusPlugin }) {
    const app = (await load('fastify')).fastify()
    await app.register((await load('mercurius')).default, {
      schema: typeDefs,
      resolvers: { Query: { name: resolveName } },
    })
    await app.register(mercuriusPlugin(world().cache))
    assert.equal((await app.graphql('{ name }')).data.name, 'v1')
    await app.close()
  },

  async opentelemetry({ openTelemetry }) {
    const { trace } = await load('@opentelemetry/api')
    const spans = []
    const startSpan = (name) => ({ end: () => spans.push(name) })
    trace.setGlobalTracerProvider({ getTracer: () => ({ startSpan }) })
    const { cache, name } = world()
    openTelemetry(cache)
    await name()
    assert.deepEqual(spans, ['freshloader user'])
  },

  async postgres({ changesSql, postgresChanges }) {
    const loaders = { user: defineLoader({ fetch: () => [], tables: { users: 'id' } }) }
    assert.match(changesSql(loaders), /CREATE TRIGGER/)
    const changes = postgresChanges({ query: () => Promise.reject(new Error('no database')) })
    const cache = createCache({ loaders, changes, onError() {} })
    await assert.rejects(cache.sync(), /no database/)
  },

  async prometheus({ prometheus }) {
    const { register } = await load('prom-client')
    const { cache, name } = world()
    prometheus(cache)
    await name()
    assert.match(await register.metrics(), /^freshloader_fetch_size_count\S+ 1$/m)
  },
}

for (const entry of entries) {
  assert.ok(USES[entry], `Add a use of freshloader/${entry} to entries.mjs.`)
  await USES[entry](await load(`freshloader/${entry}`))
  console.log(entry)
}
