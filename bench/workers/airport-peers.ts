import type { GraphQLSchema } from 'graphql'
import type { Sql } from '../../example-server/database/connect.js'
import * as queries from '../../example-server/database/queries.js'
import type { Source, Stack } from '../contenders/contender.js'

/** The one `limit` that the traffic uses. */
export const NEARBY = 5

type Fetch<Row> = (ids: readonly string[]) => Promise<Row[]>

function one<Row>(fetch: Fetch<Row>, idOf: (row: Row) => string): Source {
  return async (ids) => {
    const rows = new Map((await fetch(ids)).map((row) => [idOf(row), row]))
    return ids.map((id) => rows.get(id) ?? null)
  }
}

function many<Row>(fetch: Fetch<Row>, parentOf: (row: Row) => string): Source {
  return async (ids) => {
    const lists = new Map(ids.map((id): [string, Row[]] => [id, []]))
    for (const row of await fetch(ids)) lists.get(parentOf(row))?.push(row)
    return ids.map((id) => lists.get(id))
  }
}

/** The example's loaders as batch functions. Peers have no variants, so each variant is a source of its own. */
export function sourcesOn(sql: Sql): Record<string, Source> {
  const airportsOf = (filter: queries.AirportFilter): Source =>
    many(
      (codes) => queries.airportsOfRegions(sql, codes, filter),
      (airport) => airport.region_code,
    )
  return {
    country: one(
      (codes) => queries.countriesByCode(sql, codes),
      (country) => country.code,
    ),
    region: one(
      (codes) => queries.regionsByCode(sql, codes),
      (region) => region.code,
    ),
    airport: one(
      (idents) => queries.airportsByIdent(sql, idents),
      (airport) => airport.ident,
    ),
    regionsByCountry: many(
      (codes) => queries.regionsOfCountries(sql, codes),
      (region) => region.country_code,
    ),
    allAirports: airportsOf({}),
    nearbyAirports: airportsOf({ limit: NEARBY }),
  }
}

/** Gives a peer the shape that the example's resolvers call. */
export async function loadersOf({ request, read }: Stack): Promise<object> {
  const readers = await request()
  return {
    country: { get: (id: string) => read(readers.country, id) },
    region: { get: (id: string) => read(readers.region, id) },
    airport: { get: (id: string) => read(readers.airport, id) },
    regionsByCountry: { get: (id: string) => read(readers.regionsByCountry, id) },
    airportsByRegion: {
      get: (id: string, { limit }: queries.AirportFilter) =>
        read(limit === undefined ? readers.allAirports : readers.nearbyAirports, id),
    },
  }
}

/** After the commit and before the response, deletes exactly the keys that hold the airport. */
export function invalidateOnRename(schema: GraphQLSchema, stack: Stack): void {
  const field = schema.getMutationType()?.getFields().renameAirport
  const rename = field?.resolve
  if (!field || !rename) throw new Error('Expected the example to resolve Mutation.renameAirport.')
  field.resolve = async (...parameters) => {
    const airport = (await rename(...parameters)) as queries.AirportRow
    await Promise.all([
      stack.invalidate('airport', [airport.ident]),
      stack.invalidate('allAirports', [airport.region_code]),
      stack.invalidate('nearbyAirports', [airport.region_code]),
    ])
    return airport
  }
}
