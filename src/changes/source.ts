// What a database has to provide in order to be followed. Nothing outside its own folder knows more of it.
import type { TableUse } from '../definition/tables.js'
import type { FreshloaderError } from '../errors.js'

/** A table, with all that any loader needs of it. */
export interface FollowedTable {
  readonly name: string
  readonly columns: readonly string[]
  /** True if a user's function gets its values, which must then have the types that the driver gives them. */
  readonly isPassedOn: boolean
}

export type Row = Readonly<Record<string, unknown>>

/** What was committed between two cursors. */
export interface ChangePage<Cursor> {
  /** Made of JSON, because the store keeps one too. */
  readonly cursor: Cursor
  /** By table, the key columns of each changed row before and after, or `all` if the rows are not known. */
  readonly rows: ReadonlyMap<string, readonly Row[] | 'all'>
  /** The tables whose changes are not being recorded now, each with the reason and the fix. */
  readonly faults: ReadonlyMap<string, FreshloaderError>
}

/** One cache's view of a database. Each call has a deadline. */
export interface ChangeSource<Cursor = unknown> {
  /** Makes sure that every table can be followed. Rejects with the fix if one cannot. */
  start(): Promise<void>
  /**
   * Every commit that ended before this call, and that the cursor has not seen. Without a cursor, all has changed.
   * `isThorough` asks it to look now for what it otherwise looks for only from time to time.
   */
  read(from: Cursor | undefined, isThorough: boolean): Promise<ChangePage<Cursor>>
  /** True if `later` has seen every commit that `earlier` has. */
  covers(later: Cursor, earlier: Cursor): boolean
  isCursor(value: unknown): value is Cursor
}

export function followedTables(uses: readonly TableUse[]): FollowedTable[] {
  return [...new Set(uses.map(({ table }) => table))].map((name) => {
    const own = uses.filter(({ table }) => table === name)
    return {
      name,
      columns: [...new Set(own.flatMap(({ columns }) => columns))],
      isPassedOn: own.some(({ id }) => id !== undefined),
    }
  })
}
