import { type Cache, defineLoader, type FetchInfo } from 'freshloader'
import type { MutationCall, MutationRules } from 'freshloader/graphql'
import type { Sql } from '../../example-server/database/connect.js'
import * as queries from '../../example-server/database/queries.js'
import type {
  MutationCreateAirportArgs,
  MutationMoveAirportArgs,
} from '../../example-server/generated/graphql.js'
import { TTL_MS as ttl } from '../contenders/contender.js'

/** The example's loaders, for a cache that does not follow the database. */
export function loadersWithRules(sql: Sql) {
  const stored = {
    countries: defineLoader({
      fetch: async (_: readonly 'all'[]) => new Map([['all', await queries.allCountries(sql)]]),
      ttl,
    }),
    country: defineLoader({
      fetch: (codes: readonly string[]) => queries.countriesByCode(sql, codes),
      idOf: (country) => country.code,
      ttl,
    }),
    region: defineLoader({
      fetch: (codes: readonly string[]) => queries.regionsByCode(sql, codes),
      idOf: (region) => region.code,
      ttl,
    }),
    regionsByCountry: defineLoader({
      fetch: (codes: readonly string[]) => queries.regionsOfCountries(sql, codes),
      groupBy: (region) => region.country_code,
      ttl,
    }),
    airport: defineLoader({
      fetch: (idents: readonly string[]) => queries.airportsByIdent(sql, idents),
      idOf: (airport) => airport.ident,
      type: 'Airport',
      ttl,
    }),
    airportsByRegion: defineLoader({
      fetch: (codes: readonly string[], { args }: FetchInfo<queries.AirportFilter>) =>
        queries.airportsOfRegions(sql, codes, args),
      groupBy: (airport) => airport.region_code,
      dependsOn: (airports) => ({ airport: airports.map((airport) => airport.ident) }),
      ttl,
    }),
  }
  // The traffic never reads it, but a loader that another one uses has more to keep track of.
  const airportCount = defineLoader({
    uses: { regionsByCountry: stored.regionsByCountry, airportsByRegion: stored.airportsByRegion },
    async derive(code: string, { loaders }) {
      const regions = await loaders.regionsByCountry.get(code)
      const lists = await Promise.all(regions.map((region) => loaders.airportsByRegion.get(region.code)))
      return lists.flat().filter((airport) => airport.type !== 'CLOSED').length
    },
    ttl,
  })
  return { ...stored, airportCount }
}

export type Definitions = ReturnType<typeof loadersWithRules>

/**
 * Each mutation returns an Airport, which invalidates that airport and every list that holds it. So a rule
 * only names a list that gains an airport, and renameAirport needs none.
 */
export const RULES: MutationRules<Cache<Definitions>> = {
  createAirport: ({ args }: MutationCall<MutationCreateAirportArgs>) => ({ airportsByRegion: args.region }),
  moveAirport: ({ args }: MutationCall<MutationMoveAirportArgs>) => ({ airportsByRegion: args.region }),
  // The airport joins its region's list of closed ones.
  closeAirport: ({ result }: MutationCall<unknown, queries.AirportRow>) => ({
    airportsByRegion: result?.region_code,
  }),
}
