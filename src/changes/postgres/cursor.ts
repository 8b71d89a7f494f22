import { isPlainObject } from '../../collections.js'

/** A place in one database's history. docs/redis-format.md describes it, because the store keeps one. */
export interface Cursor {
  /** Names the history. Snapshots under different tokens cannot be compared. */
  readonly token: string
  /** A `pg_snapshot`: the lowest running transaction ID, the first unused one, and those that were running. */
  readonly snapshot: string
  /** The signature of each followed table. */
  readonly tables: Readonly<Record<string, string>>
}

export function isCursor(value: unknown): value is Cursor {
  const { token, snapshot, tables } = Object(value)
  return (
    typeof token === 'string' && /^\d{1,19}:\d{1,19}:(\d{1,19},?)*$/.test(snapshot) && isPlainObject(tables)
  )
}

/** A table that only one of them has belongs to loaders that only one of two releases has. */
export function covers(later: Cursor, earlier: Cursor): boolean {
  if (later.token !== earlier.token) return false
  for (const [name, signature] of Object.entries(earlier.tables))
    if (Object.hasOwn(later.tables, name) && later.tables[name] !== signature) return false
  const [now, then] = [partsOf(later), partsOf(earlier)]
  return now.end >= then.end && now.running.every((id) => BigInt(id) >= then.end || then.running.includes(id))
}

function partsOf({ snapshot }: Cursor): { end: bigint; running: string[] } {
  const [, end = '0', running] = snapshot.split(':')
  return { end: BigInt(end), running: running ? running.split(',') : [] }
}
