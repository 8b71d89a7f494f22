import { obtain } from '../../collections.js'
import type { FollowedTable, Row } from '../source.js'
import type { Query } from './database.js'

/** A record's keys: the names of its columns as JSON, then the row before and after as PostgreSQL prints a row. */
export type Keys = readonly [names: string, before: string | null, after: string | null]

/** The types that need no round trip, because every driver reads them alike. */
const TEXT = /^(text|uuid|character( varying)?(\(\d+\))?)$/
const NUMBER = /^(smallint|integer)$/

/** The rows in a table's records. Each value is what the driver would make of it in a query of the table. */
export async function rowsIn(
  query: Query,
  records: readonly Keys[],
  { columns, isPassedOn }: FollowedTable,
  types: ReadonlyMap<string, string>,
): Promise<Row[]> {
  const namesOf = new Map<string, string[]>()
  const rows = new Map<string, Record<string, unknown>>()
  for (const [json, ...versions] of records) {
    const names = obtain(namesOf, json, () => JSON.parse(json))
    for (const text of versions) {
      if (text === null) continue
      obtain(rows, json + text, () =>
        Object.fromEntries(fieldsIn(text).map((field, at) => [names[at], field])),
      )
    }
  }
  for (const column of columns) {
    const type = types.get(column) as string
    // A bigint is the same ID as text and as a number, whichever the driver prefers.
    if (TEXT.test(type) || (type === 'bigint' && !isPassedOn)) continue
    const filled = [...rows.values()].filter((row) => typeof row[column] === 'string')
    const texts = filled.map((row) => row[column])
    // The type is PostgreSQL's own spelling of it, with any quotes that it needs.
    const cast = `SELECT text::${type} AS value FROM json_array_elements_text($1::text::json) WITH ORDINALITY given (text, place) ORDER BY place`
    const values = NUMBER.test(type) ? texts.map(Number) : await query(cast, [JSON.stringify(texts)])
    for (const [at, row] of filled.entries()) row[column] = values[at]
  }
  return [...rows.values()]
}

/** Takes `(1,"a ""b""",)` apart. A field with nothing in it is NULL. */
function fieldsIn(row: string): (string | null)[] {
  return Array.from(row.matchAll(/[(,](?:"((?:[^"\\]|""|\\.)*)"|([^,)]*))/gs), ([, quoted, bare]) =>
    quoted === undefined ? bare || null : quoted.replace(/["\\](.)/gs, '$1'),
  )
}
