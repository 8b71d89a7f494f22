import type { Internals } from '../cache/internals.js'
import type { BoundLoader } from '../definition/bound-loader.js'
import { FreshloaderError, messageOf, quote } from '../errors.js'
import { NULLISH } from '../invalidation/targets.js'
import type { ChangePage } from './source.js'

/** The subjects that a page of changes makes stale in these loaders. Whatever is in doubt drops its whole loader. */
export function affected(
  internals: Internals,
  loaders: readonly BoundLoader[],
  { rows }: ChangePage<unknown>,
): string[] {
  return rows.size === 0
    ? []
    : loaders.flatMap((loader) => idsIn(internals, loader, rows) ?? [loader.subject])
}

function idsIn(
  { targets, observers }: Internals,
  { name, tables }: BoundLoader,
  changed: ChangePage<unknown>['rows'],
): string[] | undefined {
  const subjects = new Set<string>()
  for (const { table, columns, id } of tables) {
    const rows = changed.get(table)
    if (!rows) continue
    if (rows === 'all' || columns.length === 0) return undefined
    try {
      for (const row of rows) {
        // It was recorded before this release had its column added.
        if (!columns.every((column) => Object.hasOwn(row, column))) return undefined
        const ids = id
          ? [id(Object.fromEntries(columns.map((column) => [column, row[column]])))]
          : columns.map((column) => row[column])
        for (const one of ids) {
          const parsed = targets.parseRule({ [name]: one }, NULLISH)
          if (parsed.error) throw parsed.error
          for (const subject of parsed.subjects) subjects.add(subject)
        }
      }
    } catch (cause) {
      // A user's message may quote the row, and so would never repeat.
      const reason =
        Object(cause).code === 'INVALID_ID' ? messageOf(cause) : 'A function of the loader threw.'
      const message =
        `A changed row of ${quote(table)} gave no ID, so the whole loader was dropped. In "tables", ` +
        `write { columns, id } with a function that returns the ID as the loader is asked for it. ${reason}`
      observers.reportOnce(new FreshloaderError('INVALID_TARGET', message, { loader: name, cause }))
      return undefined
    }
  }
  return [...subjects]
}
