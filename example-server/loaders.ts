import { defineLoader, type FetchInfo } from 'freshloader'
import type { Sql } from './database/connect.js'
import * as queries from './database/queries.js'

// The cache sees every write to a loader's `tables`, so the TTL only frees what nobody reads any more.
const ttl = '1h'

/** The return type is inferred: it carries each loader's ID, arguments and value to the resolvers. */
export function defineLoaders(sql: Sql) {
  const stored = {
    // A list with no parent is one entry, under a fixed ID. With `true`, any change to the table drops it.
    countries: defineLoader({
      fetch: async (_: readonly 'all'[]) => new Map([['all', await queries.allCountries(sql)]]),
      tables: { countries: true },
      ttl,
    }),

    country: defineLoader({
      fetch: (codes: readonly string[]) => queries.countriesByCode(sql, codes),
      idOf: (country) => country.code,
      tables: { countries: 'code' },
      ttl,
    }),

    region: defineLoader({
      fetch: (codes: readonly string[]) => queries.regionsByCode(sql, codes),
      idOf: (region) => region.code,
      tables: { regions: 'code' },
      ttl,
    }),

    regionsByCountry: defineLoader({
      fetch: (codes: readonly string[]) => queries.regionsOfCountries(sql, codes),
      groupBy: (region) => region.country_code,
      tables: { regions: 'country_code' },
      ttl,
    }),

    airport: defineLoader({
      fetch: (idents: readonly string[]) => queries.airportsByIdent(sql, idents),
      idOf: (airport) => airport.ident,
      tables: { airports: 'ident' },
      ttl,
    }),

    airportsByRegion: defineLoader({
      fetch: (codes: readonly string[], { args }: FetchInfo<queries.AirportFilter>) =>
        queries.airportsOfRegions(sql, codes, args),
      groupBy: (airport) => airport.region_code,
      // A changed airport drops the lists of the region that it was in, and of the one that it is in.
      tables: { airports: 'region_code' },
      ttl,
    }),
  }

  // A derived loader needs no `tables`: a count goes whenever a list that it was made from does.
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

export type Definitions = ReturnType<typeof defineLoaders>
