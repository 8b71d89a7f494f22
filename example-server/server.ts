import { once } from 'node:events'
import { createServer, type IncomingMessage } from 'node:http'
import { ApolloServer } from '@apollo/server'
import { ApolloServerPluginLandingPageDisabled } from '@apollo/server/plugin/disabled'
import { ApolloServerPluginDrainHttpServer } from '@apollo/server/plugin/drainHttpServer'
import { expressMiddleware } from '@as-integrations/express5'
import express from 'express'
import { createCache } from 'freshloader'
import { apolloContext, apolloPlugin } from 'freshloader/apollo'
import { graphqlWsOptions } from 'freshloader/graphql'
import { postgresChanges } from 'freshloader/postgres'
import { redisStore } from 'freshloader/redis'
import { PubSub } from 'graphql-subscriptions'
import { useServer } from 'graphql-ws/use/ws'
import type { Redis } from 'ioredis'
import { WebSocketServer } from 'ws'
import { answerError } from './bad-input.js'
import type { AirportEvent, Context } from './context.js'
import { dashboard } from './dashboard.js'
import type { Database } from './database/connect.js'
import { seed } from './database/seed.js'
import { defineLoaders } from './loaders.js'
import { createSchema } from './schema.js'
import { type Counted, countFetches, reportOverHttp, reportOverSocket, SqlCounter } from './sql-count.js'

export interface Server {
  /** Where GraphQL is served, over HTTP and WebSocket. */
  readonly url: string
  /** Finishes the requests in progress. The database and Redis stay open. */
  stop(): Promise<void>
}

export interface Options {
  db: Database
  redis?: Redis
  port: number
  /** The share of hits to audit. Default 0. */
  audit?: number
}

export async function startServer({ db, redis, port, audit }: Options): Promise<Server> {
  const cache = createCache({
    // Servers share entries only if they share the database. Each PGlite is a database of its own.
    namespace: `airports-${await seed(db)}`,
    loaders: defineLoaders(db),
    // Each request first checks the database, and so sees every commit, whoever made it.
    changes: postgresChanges(db.driver, { install: true, timeout: '5s' }),
    store: redis && redisStore(redis),
    // A busy server is told of each invalidation, so its requests need no round trip to Redis.
    catchUp: redis && 'push',
    // The default here and that of `timeout` above suit services with machines of their own. These may share a laptop.
    storeTimeout: '2s',
    audit,
  })
  // Installs the triggers if they are missing, and rejects with the fix if the set-up is wrong.
  await cache.sync()

  const schema = createSchema()
  const pubsub = new PubSub<{ airportChanged: AirportEvent }>()
  // freshloader adds `loaders`.
  const contextOf = ({ headers }: IncomingMessage): Omit<Context, 'loaders'> & Counted => {
    const counter = new SqlCounter(db)
    const viewer = { home: String(headers['x-home-country'] ?? '') }
    return { viewer, skipsResponses: 'x-skip-responses' in headers, sql: counter, counter, pubsub }
  }

  const app = express()
  const httpServer = createServer(app)
  const apollo = new ApolloServer<Context & Counted>({
    schema,
    plugins: [
      apolloPlugin(cache, {
        responses: {
          fields: ['countries', 'country', 'region', 'airport'],
          // A hit runs no resolver, so the scope holds all that resolvers take from the context.
          scope: ({ viewer, skipsResponses }: Context & Counted) => (skipsResponses ? null : viewer.home),
        },
        // These two are for the page. In production, show the trace only to your own staff.
        trace: true,
        onEvent: countFetches,
      }),
      reportOverHttp,
      ApolloServerPluginDrainHttpServer({ httpServer }),
      // That page needs the internet. Ours is at `/`.
      ApolloServerPluginLandingPageDisabled(),
    ],
    stopOnTerminationSignals: false,
    includeStacktraceInErrorResponses: false,
  })
  await apollo.start()

  const page = dashboard(cache, db, redis ? 'with Redis' : 'without Redis')
  const context = apolloContext(cache, ({ req }: { req: IncomingMessage }) => contextOf(req))
  app.use('/graphql', express.json(), expressMiddleware(apollo, { context }))
  app.use(page.router, answerError)

  await once(httpServer.listen(port, '127.0.0.1'), 'listening')
  const address = httpServer.address()
  if (!address || typeof address === 'string') throw new Error('The server is not listening on a port.')

  // Only the database publishes, so each subscriber on each server hears of each change once, whoever made it.
  const unlisten = await db.listen((payload) => pubsub.publish('airportChanged', JSON.parse(payload)))
  const sockets = useServer(
    {
      ...graphqlWsOptions(cache, { schema, onEvent: countFetches }),
      context: ({ extra }) => contextOf(extra.request),
      onNext: (_socket, _id, _operation, { contextValue }, result) => reportOverSocket(contextValue, result),
    },
    new WebSocketServer({ server: httpServer, path: '/graphql' }),
  )

  return {
    url: `http://${address.address}:${address.port}/graphql`,
    async stop() {
      page.close()
      await Promise.all([unlisten(), sockets.dispose(), apollo.stop()])
      await cache.close()
    },
  }
}
