import type { Cache } from 'freshloader'
import { invalidatingPubSub } from 'freshloader/events'
import type { MutationCall, MutationRules } from 'freshloader/graphql'
import { PubSub } from 'graphql-subscriptions'
import type { Context } from './context.js'
import type { Database } from './database/connect.js'
import type { AirportRow } from './database/queries.js'
import type { ChangeKind, MutationCreateAirportArgs, MutationMoveAirportArgs } from './generated/graphql.js'
import type { Definitions } from './loaders.js'

/**
 * Each mutation returns an Airport, which invalidates that airport and every list that holds it. So a rule
 * only names a list that gains an airport, and renameAirport needs none.
 */
export const mutations: MutationRules<Cache<Definitions>> = {
  createAirport: ({ args }: MutationCall<MutationCreateAirportArgs>) => ({ airportsByRegion: args.region }),
  moveAirport: ({ args }: MutationCall<MutationMoveAirportArgs>) => ({ airportsByRegion: args.region }),
  // The airport joins its region's list of closed ones.
  closeAirport: ({ result }: MutationCall<unknown, AirportRow>) => ({
    airportsByRegion: result?.region_code,
  }),
}

/** What triggers.sql sends when an airport changes. */
export interface AirportEvent {
  kind: ChangeKind
  ident: string
  /** Where the airport was, and where it is. */
  regions: string[]
}

/**
 * Follows the database until the cache closes, and returns the PubSub of this server's subscribers. Only the
 * trigger publishes, so each subscriber on each server hears of each change once, whoever made it.
 */
export async function followDatabase(cache: Cache<Definitions>, db: Database): Promise<Context['pubsub']> {
  // `publish` invalidates before it delivers, so no payload is older than its event.
  const pubsub = invalidatingPubSub(cache, new PubSub<{ airportChanged: AirportEvent }>(), {
    airportChanged: (event) => ({ airport: event.ident, airportsByRegion: event.regions }),
  })

  const following = cache.invalidateOn(db.changes, async (payload) => {
    const event: AirportEvent | { kind: 'ANYTHING' } = JSON.parse(payload)
    await (event.kind === 'ANYTHING' ? cache.clear() : pubsub.publish('airportChanged', event))
    return null
  })

  // Redis outlives the servers, and rows may have changed while none of them was listening.
  await following.ready
  await cache.clear()
  return pubsub
}
