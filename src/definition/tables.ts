import { isPlainObject } from '../collections.js'
import { quote } from '../errors.js'
import { type Check, callback, expecting, invalid, listOf, options, text } from './check.js'

/** One table that a loader reads. */
export interface TableUse {
  readonly table: string
  /** Empty if any change drops the whole loader. */
  readonly columns: readonly string[]
  /** Makes one ID of the columns. Without it, each column holds an ID. */
  readonly id: ((row: Record<string, unknown>) => unknown) | undefined
}

const checkColumns: Check<readonly string[]> = (value, place) => {
  const columns = listOf(text)(value, place)
  if (columns.length > 0) return columns
  throw invalid(place, `${place.path} has no column. Name one, or write true to drop the whole loader.`)
}

const checkComposite = options({ columns: checkColumns, id: callback<TableUse['id']>() })

const checkKind = expecting<unknown>(
  'a column, a list of columns, true or { columns, id }',
  (value) => value === true || typeof value === 'string' || Array.isArray(value) || isPlainObject(value),
)

const checkByTable = expecting<Record<string, unknown>>(
  "a plain object that gives each table's ID column, such as { posts: 'id' }",
  isPlainObject,
)

export const checkTables: Check<readonly TableUse[]> = (value, place) =>
  Object.entries(checkByTable(value === undefined ? {} : value, place)).map(([table, given]) => {
    const own = { ...place, path: `${place.path}[${quote(table)}]` }
    text(table, { ...place, path: `each name in ${place.path}` })
    checkKind(given, own)
    if (isPlainObject(given)) return { table, ...checkComposite(given, own) }
    return { table, columns: given === true ? [] : checkColumns([given].flat(), own), id: undefined }
  })
