import { once } from 'node:events'
import { createServer, type RequestListener } from 'node:http'
import type { AddressInfo } from 'node:net'
import { ApolloServer, type ApolloServerPlugin } from '@apollo/server'
import { ApolloServerPluginCacheControl } from '@apollo/server/plugin/cacheControl'
import { ApolloServerPluginCacheControlDisabled } from '@apollo/server/plugin/disabled'
import { expressMiddleware } from '@as-integrations/express5'
import express from 'express'
import { type Cache, createCache } from 'freshloader'
import { apolloPlugin } from 'freshloader/apollo'
import { envelopPlugin } from 'freshloader/envelop'
import type { MutationRules } from 'freshloader/graphql'
import { postgresChanges } from 'freshloader/postgres'
import { redisStore } from 'freshloader/redis'
import type { GraphQLSchema } from 'graphql'
import type { Plugin } from 'graphql-yoga'
import pg from 'pg'
import type { Sql } from '../../example-server/database/connect.js'
import { type Definitions, defineLoaders } from '../../example-server/loaders.js'
import { createSchema } from '../../example-server/schema.js'
import { connect, TTL_MS } from '../contenders/contender.js'
import { CONTENDERS, type ContenderName, isOurs } from '../contenders/index.js'
import { invalidateOnRename, loadersOf, sourcesOn } from './airport-peers.js'
import { loadersWithRules, RULES } from './airport-rules.js'

export interface Setup {
  readonly server: 'Apollo' | 'Yoga'
  readonly loaders: ContenderName
  /** freshloader follows the database, with the example's own loaders, and has no rules. */
  readonly follows?: boolean
  /** Where whole responses are cached: by freshloader if the loaders are ours, or else by the server's own plugin. */
  readonly responses?: 'memory' | 'redis'
}

export interface Config extends Setup {
  readonly port: number
  readonly databaseUrl: string
}

export interface Api {
  origin(): string
  /** The rows that reads have fetched since the last call. */
  takeRows(): number
}

interface App {
  readonly schema: GraphQLSchema
  readonly context: () => Promise<object>
  /** Missing when the loaders are a peer's. */
  readonly cache?: Cache<Definitions>
  readonly mutations?: MutationRules<Cache<Definitions>>
}

/** All data is public, so all clients share one scope. */
const RESPONSES = { fields: ['airport'], scope: () => 'public', ttl: TTL_MS }

async function apollo(
  { schema, context, cache, mutations }: App,
  { responses }: Config,
): Promise<RequestListener> {
  // Only Apollo's response cache reads cache hints, and their plugin wraps every field.
  let plugins: ApolloServerPlugin[] = [ApolloServerPluginCacheControlDisabled()]
  let stringifyResult: ((result: object) => string) | undefined
  if (cache) {
    const plugin = apolloPlugin(cache, { mutations, responses: responses && RESPONSES })
    plugins.push(plugin as ApolloServerPlugin)
    if (responses) stringifyResult = plugin.stringifyResult
  } else if (responses) {
    const { default: responseCache } = await import('@apollo/server-plugin-response-cache')
    plugins = [ApolloServerPluginCacheControl({ defaultMaxAge: TTL_MS / 1000 }), responseCache()]
  }
  const server = new ApolloServer({ schema, plugins, stringifyResult })
  await server.start()
  return express().use('/graphql', express.json(), expressMiddleware(server, { context }))
}

async function yoga(
  { schema, context, cache, mutations }: App,
  { responses, port }: Config,
): Promise<RequestListener> {
  const { createYoga } = await import('graphql-yoga')
  const plugins: Plugin[] = []
  if (cache) {
    plugins.push(envelopPlugin(cache, { mutations, responses: responses && RESPONSES }))
  } else if (responses) {
    const { useResponseCache } = await import('@graphql-yoga/plugin-response-cache')
    const { createRedisCache } = await import('@envelop/response-cache-redis')
    const store = responses === 'redis' ? createRedisCache({ redis: await connect({ port }) }) : undefined
    plugins.push(
      useResponseCache({ session: () => null, ttl: TTL_MS, idFields: ['ident', 'code'], cache: store }),
    )
  }
  return createYoga({ schema, context, plugins })
}

/** The example's schema, resolvers and SQL, in Apollo on Express or in Yoga, with one contender's cache. */
export async function start(config: Config): Promise<Api> {
  const { loaders: name, follows, port, databaseUrl } = config
  // Connections stay open while the other contenders have their rounds.
  const pool = new pg.Pool({ connectionString: databaseUrl, idleTimeoutMillis: 0 })
  const sql: Sql = { query: async (text, parameters) => (await pool.query(text, parameters)).rows }
  let rows = 0
  const counted: Sql = {
    async query<Row>(text: string, parameters?: unknown[]): Promise<Row[]> {
      const result = await sql.query<Row>(text, parameters)
      rows += result.length
      return result
    },
  }

  const schema = createSchema()
  let app: App
  if (isOurs(name)) {
    const cache = createCache({
      namespace: 'bench',
      loaders: follows ? defineLoaders(counted) : loadersWithRules(counted),
      changes: follows ? postgresChanges(pool, { install: true, maxLag: 0 }) : undefined,
      store: redisStore(await connect({ port })),
      catchUp: name === 'freshloader-push' ? 'push' : undefined,
    })
    await cache.sync()
    app = { schema, cache, mutations: follows ? undefined : RULES, context: async () => ({ sql }) }
  } else {
    const stack = await (await CONTENDERS[name].import())({ port, sources: sourcesOn(counted), memory: true })
    invalidateOnRename(schema, stack)
    app = { schema, context: async () => ({ sql, loaders: await loadersOf(stack) }) }
  }

  const serve = config.server === 'Apollo' ? apollo : yoga
  const server = createServer(await serve(app, config)).listen(0, '127.0.0.1')
  server.keepAliveTimeout = 0
  await once(server, 'listening')

  return {
    origin: () => `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    takeRows() {
      const taken = rows
      rows = 0
      return taken
    },
  }
}
