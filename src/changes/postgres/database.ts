import { implementing } from '../../definition/check.js'
import { deadline } from '../../store/client/deadline.js'
import { type Clock, detached } from '../../time.js'

/** What is used of a pg `Pool`, or of PGlite. */
export interface Queryable {
  query(text: string, values?: unknown[]): Promise<{ rows: unknown[] }>
}

export const checkQueryable = implementing<Queryable>(
  'a pg Pool, PGlite or another object with query(text, values)',
  ['query'],
)

/** Gives the column `value` of each row. */
export type Query = (text: string, values?: unknown[]) => Promise<unknown[]>

/** Its queries have a deadline, and run outside the caller's AsyncLocalStorage, where a transaction may be open. */
export function queryWithin(db: Queryable, ms: number, clock: Clock): Query {
  const limit = deadline(ms, clock, () => {}, 'the "timeout" of postgresChanges')
  return async (text, values) => {
    const { rows } = await detached(() => limit(undefined, async () => db.query(text, values)))
    return rows.map((row) => Object(row).value)
  }
}
