import { once } from 'node:events'
import type { AddressInfo } from 'node:net'
import { ApolloServer, type ApolloServerPlugin } from '@apollo/server'
import { ApolloServerPluginCacheControlDisabled } from '@apollo/server/plugin/disabled'
import { expressMiddleware } from '@as-integrations/express5'
import express from 'express'
import { createCache } from 'freshloader'
import { apolloPlugin } from 'freshloader/apollo'
import { redisStore } from 'freshloader/redis'
import pg from 'pg'
import { mutations } from '../../example-server/changes.js'
import type { Sql } from '../../example-server/database/connect.js'
import { defineLoaders } from '../../example-server/loaders.js'
import { createSchema } from '../../example-server/schema.js'
import { connect } from '../contenders/contender.js'
import { CONTENDERS, type ContenderName } from '../contenders/index.js'
import { invalidateOnRename, loadersOf, sourcesOn } from './airport-peers.js'

export interface Config {
  readonly name: ContenderName
  readonly port: number
  readonly databaseUrl: string
}

export interface Api {
  origin(): string
  /** The rows that reads have fetched since the last call. */
  takeRows(): number
}

/** The example's schema, resolvers and SQL, in Apollo on Express, with one contender's cache. */
export async function start({ name, port, databaseUrl }: Config): Promise<Api> {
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
  // Nothing here reads cache hints, and that plugin wraps every field.
  const plugins: ApolloServerPlugin[] = [ApolloServerPluginCacheControlDisabled()]
  let context = async (): Promise<object> => ({ sql })
  if (name === 'freshloader') {
    const store = redisStore(await connect({ port }))
    const cache = createCache({ namespace: 'bench', loaders: defineLoaders(counted), store })
    plugins.push(apolloPlugin(cache, { mutations }) as ApolloServerPlugin)
  } else {
    const stack = await (await CONTENDERS[name].import())({ port, sources: sourcesOn(counted), memory: true })
    invalidateOnRename(schema, stack)
    context = async () => ({ sql, loaders: await loadersOf(stack) })
  }

  const apollo = new ApolloServer({ schema, plugins })
  await apollo.start()
  const server = express()
    .use('/graphql', express.json(), expressMiddleware(apollo, { context }))
    .listen(0, '127.0.0.1')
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
