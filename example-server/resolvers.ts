import { badInput, text, written } from './bad-input.js'
import type { AirportEvent, Context } from './context.js'
import { type AirportRow, insertAirport, updateAirport } from './database/queries.js'
import type { Resolvers } from './generated/graphql.js'

/** A loader gives `null` for an ID with no row. A foreign key rules that out for a back reference. */
function required<Row>(row: Row | null | Promise<Row | null>): Row | Promise<Row> {
  if (row instanceof Promise) return row.then(required<Row>)
  if (row === null) throw new Error('The row that this field refers to is gone.')
  return row
}

function update({ sql }: Context, ident: string, change: Partial<AirportRow>): Promise<AirportRow> {
  return written(ident, updateAirport(sql, text(ident), change))
}

// `get` returns the value itself on a memory hit, so these resolvers are not async.
export const resolvers: Resolvers = {
  Query: {
    countries: (_, __, { loaders }) => required(loaders.countries.get('all')),
    country: (_, { code }, { loaders }) => loaders.country.get(text(code)),
    region: (_, { code }, { loaders }) => loaders.region.get(text(code)),
    airport: (_, { ident }, { loaders }) => loaders.airport.get(text(ident)),
  },

  Country: {
    regions: (country, _, { loaders }) => loaders.regionsByCountry.get(country.code),
    airportCount: (country, _, { loaders }) => loaders.airportCount.get(country.code),
    isHome: (country, _, { viewer }) => country.code === viewer.home,
  },

  Region: {
    country: (region, _, { loaders }) => required(loaders.country.get(region.country_code)),
    airports: (region, { type, limit }, { loaders }) => {
      if (limit && limit < 0) throw badInput(`The limit must be 0 or more, but is ${limit}.`)
      // An explicit null means the same as no argument, so let the two share a variant.
      return loaders.airportsByRegion.get(region.code, { type: type ?? undefined, limit: limit ?? undefined })
    },
  },

  Airport: {
    region: (airport, _, { loaders }) => required(loaders.region.get(airport.region_code)),
  },

  // These only write. The cache learns from the database what they have changed.
  Mutation: {
    renameAirport: (_, { ident, name }, context) => update(context, ident, { name: text(name) }),
    moveAirport: (_, { ident, region }, context) => update(context, ident, { region_code: text(region) }),
    closeAirport: (_, { ident }, context) => update(context, ident, { type: 'CLOSED' }),
    createAirport: (_, { ident, name, region, type }, { sql }) =>
      written(
        ident,
        insertAirport(sql, { ident: text(ident), name: text(name), type, region_code: text(region) }),
      ),
  },

  Subscription: {
    airportChanged: {
      subscribe: (_, __, { pubsub }) => pubsub.asyncIterableIterator<AirportEvent>('airportChanged'),
      resolve: (event: AirportEvent) => event,
    },
  },

  AirportChange: {
    airport: (event, _, { loaders }) => loaders.airport.get(event.ident),
  },
}
