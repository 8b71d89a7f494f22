import type { Loaders } from 'freshloader'
import type { PubSubEngine } from 'graphql-subscriptions'
import type { Sql } from './database/connect.js'
import type { ChangeKind } from './generated/graphql.js'
import type { Definitions } from './loaders.js'

/** What triggers.sql sends when an airport changes. */
export interface AirportEvent {
  kind: ChangeKind
  ident: string
}

export interface Context {
  /** freshloader renews these for each operation, and for each event of a subscription. */
  loaders: Loaders<Definitions>
  /** A real server would take this from a session. */
  viewer: { home: string }
  /** The client asked for the resolvers to run, with the header `x-skip-responses`. */
  skipsResponses: boolean
  /** For writes. Reads go through the loaders. */
  sql: Sql
  pubsub: Pick<PubSubEngine, 'asyncIterableIterator'>
}
