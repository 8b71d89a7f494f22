// src/changes/postgres/README.md describes what is kept in the database. A change to any of it needs a new format.

export const SCHEMA = 'freshloader_changes'
export const FORMAT = 1
/** The comment on the table of records is this and the format's number. */
export const FORMAT_PREFIX = 'freshloader format '
/** The rows of one table that a transaction records, and that a check returns. Past that, the whole table has changed. */
export const MOST_ROWS = 1000

export function identifier(name: string): string {
  return `"${name.replaceAll('"', '""')}"`
}

/** What a name in `tables` may stand for, as SQL: a schema and a table, or else a table with that whole name. */
export function spellings(name: string): [first: string, second: string] {
  const dot = name.indexOf('.')
  const whole = identifier(name)
  const isSplit = dot > 0 && dot < name.length - 1
  return [isSplit ? `${identifier(name.slice(0, dot))}.${identifier(name.slice(dot + 1))}` : whole, whole]
}

/** SQL for the table that a JSON value of `spellings` names. */
export const tableNamed = (json: string): string =>
  `coalesce(to_regclass(${json} ->> 0), to_regclass(${json} ->> 1))`

/** SQL for a table and every partition and child below it, as the column `oid`. */
export const treeOf = (table: string): string => `
      WITH RECURSIVE tree (oid) AS (
        SELECT ${table}::oid UNION SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = tree.oid
      ) SELECT oid FROM tree`

/** SQL for the function that records a table's changes. The triggers that it has from a parent do not count. */
export const recorderOf = (table: string): string => `
      SELECT p.oid, p.proname::text AS label, obj_description(p.oid, 'pg_proc') AS columns
      FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid JOIN pg_namespace n ON n.oid = p.pronamespace
      WHERE t.tgrelid = ${table} AND t.tgparentid = 0 AND n.nspname = '${SCHEMA}' AND t.tgname <> p.proname || '_child'
      ORDER BY p.oid LIMIT 1`
