import { makeExecutableSchema } from '@graphql-tools/schema'
import { defineLoader } from 'freshloader'
import { liveLoaders } from 'freshloader/graphql'
import { GraphQLError } from 'graphql'
import { PubSub, withFilter } from 'graphql-subscriptions'
import { describe, expect, test } from 'vitest'
import { seeded } from '../chaos/random.js'
import { apollo, socket, yoga } from '../graphql/servers.js'
import { flush, ManualClock } from '../support/clock.js'
import { table } from '../support/source.js'
import { until } from '../support/until.js'
import { embeddedWorld } from '../support/world.js'

const typeDefs = `
  enum CacheControlScope { PUBLIC PRIVATE }
  directive @cacheControl(maxAge: Int, scope: CacheControlScope) on FIELD_DEFINITION | OBJECT
  type Post @cacheControl(maxAge: 300) { id: ID!, title: String, draft: String }
  type Query {
    post(id: ID!): Post
    viewer: String @cacheControl(maxAge: 60, scope: PRIVATE)
    greeting: String
    second: Float @cacheControl(maxAge: 1)
    headers: Post
    cookie: String @cacheControl(maxAge: 60)
    site: String
  }
  type Mutation { rename(id: ID!, title: String!): Boolean }
  type Subscription { renamed: Post }
`

const SHARED = [
  '{ post(id: 1) { title } }',
  '{ post(id: 2) { id title } }',
  '{ a: post(id: 1) { title } site }',
]
const OTHERS = [
  '{ viewer }',
  '{ second post(id: 1) { id } }',
  '{ post(id: 1) { draft } }',
  '{ post(id: 9) { nope } }',
]
/** Only Apollo has hints that resolvers set, and a head that is its own. */
const ON_APOLLO = ['{ greeting }', '{ headers { title } }', '{ cookie }']

const HOOKS = {
  Apollo: [
    'requestDidStart',
    'didResolveOperation',
    'responseForOperation',
    'executionDidStart',
    'executionDidEnd',
    'willSendResponse',
  ],
  Yoga: ['onContextBuilding', 'onExecute', 'stop', 'wrapper', 'executor', 'onExecuteDone'],
}

const refusal = (where) => new GraphQLError(`refused in ${where}`, { extensions: { http: { status: 403 } } })

/** Refuses, in each hook, the viewer who is banned from that hook in this place. Banned viewers share the members' scope. */
const PERMISSIONS = {
  Apollo: (place) => ({
    async requestDidStart({ contextValue: context, response }) {
      const bans = (hook) => context.session.id === `${place} ${hook}`
      const check = async (hook) => {
        await flush()
        if (bans(hook)) throw refusal(hook)
      }
      const hide = async (hook) => {
        if (bans(hook)) response.body.singleResult.data = null
      }
      context.http = response.http
      response.http.headers.set('set-cookie', `seen=${context.session.id}`)
      await check('requestDidStart')
      const refused = { kind: 'single', singleResult: { errors: [{ message: 'refused' }] } }
      return {
        didResolveOperation: () => check('didResolveOperation'),
        responseForOperation: async () =>
          bans('responseForOperation') ? { http: { ...response.http, status: 401 }, body: refused } : null,
        executionDidStart: async () => {
          await check('executionDidStart')
          return {
            // It runs with the resolvers, so like them it may go only by what the scope covers.
            willResolveField({ info }) {
              if (info.fieldName === 'draft' && context.session.role !== 'editor') throw refusal('a field')
            },
            executionDidEnd: () => hide('executionDidEnd'),
          }
        },
        willSendResponse: () => hide('willSendResponse'),
      }
    },
  }),
  Yoga: (place) => {
    const bans = (context, hook) => context.request.headers.get('x-session') === `${place} ${hook}`
    return {
      onContextBuilding({ context }) {
        if (bans(context, 'onContextBuilding')) throw refusal('onContextBuilding')
      },
      onExecute(event) {
        const { context, args } = event
        args.rootValue = { site: context.request.headers.get('x-site') }
        if (bans(context, 'onExecute')) throw refusal('onExecute')
        if (bans(context, 'stop')) event.setResultAndStopExecution({ errors: [refusal('stop')] })
        if (bans(context, 'executor')) event.setExecuteFn(() => ({ data: { post: null } }))
        else {
          const { executeFn } = event
          event.setExecuteFn((given) =>
            bans(context, 'wrapper') ? { errors: [refusal('wrapper')] } : executeFn(given),
          )
        }
        return {
          onExecuteDone: ({ setResult }) =>
            void (bans(context, 'onExecuteDone') && setResult({ data: null })),
        }
      },
      onResponse: ({ request, response }) =>
        response.headers.set('set-cookie', `seen=${request.headers.get('x-session')}`),
    }
  },
}

/** An application with its own data and cache, and a subscriber whose filter reads. */
async function application(name, start, clock, sessions, responses) {
  const posts = table({ id: 1, title: 'first' }, { id: 2, title: 'second' })
  const world = embeddedWorld({ clock })
  const loaders = {
    post: defineLoader({ fetch: posts.fetch }),
    session: defineLoader({
      fetch: (ids) => flush().then(() => sessions.filter(({ id }) => ids.includes(id))),
    }),
  }
  const [cache, writer] = [1, 2].map(() => world.server(loaders, { clock }))
  const pubsub = new PubSub()
  const seen = { runs: 0 }
  const rename = (id, title) => posts.put({ id: Number(id), title })
  const resolvers = {
    Query: {
      // It yields, so that other requests and the subscription read while it runs.
      post: (_, { id }, { loaders }) => ++seen.runs && flush().then(() => loaders.post.get(id)),
      viewer: (_, _args, { session }) => session.id,
      second: () => Math.floor(clock.now() / 1000),
      greeting(_, _args, { session }, info) {
        info.cacheControl.setCacheHint({ maxAge: 30, scope: 'PRIVATE' })
        return `Hello, ${session.id}`
      },
      headers(_, _args, { http, loaders }) {
        http.headers.set('cache-control', 'private, no-cache').set('vary', 'x-session')
        return loaders.post.get(1)
      },
      cookie: (_, _args, { http, session }) => http.headers.set('set-cookie', `own=${session.id}`) && 'set',
    },
    Post: {
      draft: (post, _, { session }) => (session.role === 'editor' ? post.title : refusal('a resolver')),
    },
    Mutation: { rename: (_, { id, title }) => void rename(id, title) },
    Subscription: {
      renamed: {
        subscribe: withFilter(
          () => pubsub.asyncIterableIterator('renamed'),
          async ({ id }) => (await liveLoaders(cache).post.get(id)) !== null,
        ),
        resolve: ({ id }, _, { loaders }) => loaders.post.get(id),
      },
    },
  }
  const schema = makeExecutableSchema({ typeDefs, resolvers })
  const context = async ({ req }) => ({
    session: await (await cache.forRequest()).session.get(req.headers['x-session']),
  })
  const config = {
    earlier: [PERMISSIONS[name]('earlier')],
    plugins: [PERMISSIONS[name]('later')],
    includeStacktraceInErrorResponses: false,
    logger: { ...console, error() {} },
  }
  const mutations = { rename: ({ args }) => ({ post: args.id }) }
  const server = await start(cache, schema, { mutations, responses }, context, config)
  const events = (await socket(cache, schema)).subscribe('subscription { renamed { title } }').results
  await until(() => Reflect.get(pubsub, 'ee').listenerCount('renamed')).toBe(1)

  return {
    seen,
    events,
    errors: world.errors,
    publish: () => pubsub.publish('renamed', { id: 1 }),
    write: (id, title) => rename(id, title) ?? writer.invalidate({ post: id }),
    async ask({ query, session, site }) {
      const headers = { 'content-type': 'application/json', 'x-session': session, 'x-site': site }
      const response = await server.request({ query }, { headers })
      const head = [...response.headers].filter(([header]) => header !== 'date')
      return { query, session, status: response.status, head, body: await response.text() }
    },
  }
}

describe.each([
  ['Apollo', apollo],
  ['Yoga', yoga],
])('%s with cached responses, beside one without', (name, start) => {
  const allowed = [
    { id: 'ada', role: 'member' },
    { id: 'grace', role: 'member' },
    { id: 'edsger', role: 'editor' },
  ]
  const banned = ['earlier', 'later'].flatMap((place) =>
    HOOKS[name].map((hook) => ({ id: `${place} ${hook}`, role: 'member' })),
  )
  const fields = ['post', 'viewer', 'greeting', 'second', 'headers', 'cookie', 'site']

  test.each([
    ['a role', { scope: ({ session }) => session.role }],
    ['a user', { scope: ({ session }) => session.id, scopeIsUser: true }],
  ])('gives the same data, errors, status and headers when the scope is %s', async (seed, options) => {
    const random = seeded(seed)
    const clock = new ManualClock()
    const sessions = [...allowed, ...banned]
    const cached = await application(name, start, clock, sessions, { fields, ...options })
    const plain = await application(name, start, clock, sessions, undefined)
    const both = (act) => Promise.all([cached, plain].map(act))
    const compare = async (count, queries, viewers) => {
      const requests = Array.from({ length: count }, () => ({
        query: random.pick(queries),
        session: random.pick(random.pick(viewers)).id,
        site: random.pick(['north', 'south']),
      }))
      const [got, expected] = await both(async (app) => {
        void app.publish()
        return Promise.all(requests.map(app.ask))
      })
      expect(got).toEqual(expected)
    }

    const queries = [...SHARED, ...SHARED, ...OTHERS, ...(name === 'Apollo' ? ON_APOLLO : [])]
    for (let round = 0; round < 60; round++) {
      await compare(6, queries, [allowed, banned])
      const [id, title] = [random.pick([1, 2]), `v${round}`]
      const query = `mutation { rename(id: ${id}, title: "${title}") }`
      if (random.chance(0.1)) await both((app) => app.write(id, title))
      if (random.chance(0.1)) await both((app) => app.ask({ query, session: 'ada', site: 'north' }))
      if (random.chance(0.2)) await clock.advance(1000)
    }

    // Nine in ten of these are hits.
    cached.seen.runs = 0
    for (let round = 0; round < 60; round++) await compare(4, SHARED, [allowed])
    expect(cached.seen.runs).toBeLessThanOrEqual(24)
    await until(() => cached.events.length).toBe(120)
    expect(cached.errors).toEqual([])
  })
})
