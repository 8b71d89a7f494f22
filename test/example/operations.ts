import fc from 'fast-check'

// Random operations on a small part of the example's data, so that reads and writes meet often.

const COUNTRIES = ['IS', 'FO', 'XX']
const REGIONS = ['IS-1', 'IS-2', 'IS-6', 'FO-U-A']
const NEW_AIRPORTS = ['NEW1', 'NEW2', 'NEW3']
const AIRPORTS = ['BIRK', 'BIKF', 'BIAR', 'BIHU', 'EKVG', ...NEW_AIRPORTS]

const oneOf = fc.constantFrom
const quoted = (values: string[]) => oneOf(...values.map((value) => `"${value}"`))

/** Each field, with the type that it selects from, if it has one. */
const FIELDS: Record<string, [field: fc.Arbitrary<string>, type?: string][]> = {
  Query: [
    [oneOf('country(code: $country)', 'country(code: "IS")'), 'Country'],
    [oneOf('region(code: $region)', 'region(code: "IS-1")'), 'Region'],
    [oneOf('airport(ident: $airport)', 'airport(ident: "BIRK")'), 'Airport'],
  ],
  Country: [
    [oneOf('code', 'name', '__typename')],
    [oneOf('airportCount')],
    [oneOf('isHome')],
    [oneOf('regions'), 'Region'],
  ],
  Region: [
    [oneOf('code', 'name')],
    [oneOf('country'), 'Country'],
    [
      oneOf('airports', 'airports(type: $type)', 'airports(limit: $limit)', 'airports(type: CLOSED)'),
      'Airport',
    ],
  ],
  Airport: [[oneOf('ident', 'type')], [oneOf('name')], [oneOf('region'), 'Region']],
}

const VARIABLES = {
  country: ['ID!', oneOf(...COUNTRIES)],
  region: ['ID!', oneOf(...REGIONS)],
  airport: ['ID!', oneOf(...AIRPORTS)],
  type: ['AirportType', oneOf('LARGE', 'MEDIUM', null, undefined)],
  // A negative limit is an error.
  limit: ['Int', oneOf(1, 2, 2, null, undefined, -1)],
  skip: ['Boolean!', fc.boolean()],
} as const

/** Writes a selection, and adds the fragments that it spreads to `fragments`. */
type Selection = (fragments: string[]) => string

const directive = oneOf('', '', '', '@skip(if: $skip)', '@include(if: $skip)', '@skip(if: true)')

function selections(type: string, depth: number): fc.Arbitrary<Selection> {
  const fields = (FIELDS[type] ?? [])
    .filter(([, inner]) => !inner || depth > 0)
    .map(([field, inner]) => fc.tuple(field, inner ? selections(inner, depth - 1) : fc.constant(() => '')))
  const selection = fc
    .tuple(fc.oneof(...fields), oneOf('a', 'b', ''), directive, oneOf('field', 'field', 'inline', 'spread'))
    .map(
      ([[field, inner], alias, directive, form]): Selection =>
        (fragments) => {
          // Fields with different arguments may not share a name in the response.
          const name = alias + field.replace(/\W/g, '')
          const head = name === field ? field : `${name}: ${field}`
          if (form === 'field') return `${head} ${directive} ${inner(fragments)}`
          const body = `{ ${head} ${inner(fragments)} }`
          if (form === 'inline') return `... on ${type} ${directive} ${body}`
          const fragment = `F${fragments.length}`
          fragments.push(`fragment ${fragment} on ${type} ${body}`)
          return `...${fragment} ${directive}`
        },
    )
  return fc
    .array(selection, { minLength: 2, maxLength: 3 })
    .map((all) => (fragments) => `{ ${all.map((one) => one(fragments)).join(' ')} }`)
}

/** A document, with a few sets of variables for it. */
export const queries = selections('Query', 3).chain((selection) => {
  const fragments: string[] = []
  const text = `${selection(fragments)} ${fragments.join(' ')}`
  const used = Object.entries(VARIABLES).filter(([name]) => text.includes(`$${name}`))
  const declared = used.map(([name, [type]]) => `$${name}: ${type}`).join(', ')
  const query = `query ${declared && `(${declared})`} ${text}`
  const variables = fc.record(Object.fromEntries(used.map(([name, [, values]]) => [name, values])))
  return fc
    .array(variables, { minLength: 2, maxLength: 2 })
    .map((all) => all.map((variables) => ({ query, variables })))
})

/** Some fail, as when the airport exists already, or not yet. */
export const mutations = fc
  .tuple(quoted(AIRPORTS), quoted(NEW_AIRPORTS), quoted(REGIONS), fc.nat())
  .chain(([ident, fresh, region, number]) =>
    oneOf(
      `renameAirport(ident: ${ident}, name: "Field ${number}")`,
      `moveAirport(ident: ${ident}, region: ${region})`,
      `closeAirport(ident: ${ident})`,
      `createAirport(ident: ${fresh}, name: "Field ${number}", region: ${region})`,
    ),
  )
  .map((field) => ({ query: `mutation { ${field} { ident } }` }))

/** Plain SQL, of which no server is told. */
export const statements = fc
  .tuple(oneOf(...AIRPORTS), oneOf(...REGIONS), oneOf('IS', 'FO'), fc.nat())
  .chain(([ident, region, country, number]) =>
    oneOf(
      `insert into airports values ('${ident}', 'Field ${number}', 'LARGE', '${region}')
       on conflict (ident) do update set name = excluded.name, region_code = excluded.region_code`,
      `update airports set name = 'Field ${number}', type = 'MEDIUM' where region_code = '${region}'`,
      `delete from airports where ident = '${ident}'`,
      `update regions set name = 'Region ${number}', country_code = '${country}' where code = '${region}'`,
      `update countries set name = 'Country ${number}' where code = '${country}'`,
    ),
  )

/** The home country of each viewer. */
export const viewers = oneOf('', 'IS')
