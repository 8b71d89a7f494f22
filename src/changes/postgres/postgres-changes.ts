import {
  type Duration,
  duration,
  flag,
  invalid,
  optional,
  options,
  positiveDuration,
  record,
} from '../../definition/check.js'
import { invalidateOptions } from '../../definition/invalidate-options.js'
import { checkLoader } from '../../definition/loader-settings.js'
import type { Definitions } from '../../definition/loader-types.js'
import type { Changes } from '../../invalidation/follower.js'
import { changesFrom } from '../follower.js'
import { followedTables } from '../source.js'
import { checkQueryable, type Queryable } from './database.js'
import { migration, REMOVAL } from './migration.js'
import { PostgresSource } from './source.js'

interface PostgresChangesOptions {
  /** Creates missing triggers at start-up. Default `false`: run `changesSql` as a migration, or start-up fails. */
  install?: boolean
  /** How long ago the latest check may have begun for a request to skip its own. Default 0: each request checks. */
  maxLag?: Duration
  /** Invalidates each change again after this long, for loaders that read a lagging replica. Default: once only. */
  repeatAfter?: Duration
  /** The deadline of each query of a check, with its wait for a connection. Past it, the check has failed. Default `'1s'`. */
  timeout?: Duration
  /** How long the database keeps a change, at the least. A server that is further behind drops its loaders. Default `'10m'`. */
  keepFor?: Duration
}

const checkOptions = options({
  install: optional(flag, false),
  maxLag: optional(duration, 0),
  ...invalidateOptions,
  timeout: optional(positiveDuration, 1000),
  keepFor: optional(positiveDuration, 600_000),
})

/**
 * The option `changes` for PostgreSQL 13 or later: a request then sees every commit to the loaders' `tables`, whoever
 * made it. `db` is a pool on the primary, or PGlite, and stays yours to close. It sends nothing until the first
 * request or `cache.sync()`, which rejects if the set-up is wrong. Throws INVALID_OPTION on a bad option.
 */
export function postgresChanges(db: Queryable, given?: PostgresChangesOptions): Changes {
  checkQueryable(db, { path: 'the first argument of postgresChanges' })
  const settings = checkOptions(given, { path: 'postgresChanges options' })
  return changesFrom((runtime, tables) => new PostgresSource(runtime, db, tables, settings), settings)
}

const checkSqlOptions = options({ remove: optional(flag, false) })

/**
 * The migration that installs the triggers for the loaders' `tables`, as one statement that can be run again. With
 * `remove`, the one that removes all that freshloader has in the database, for every service. Throws INVALID_OPTION
 * on a bad loader, or if none has `tables`.
 */
export function changesSql(loaders: Definitions, given?: { remove?: boolean }): string {
  const place = { path: 'the first argument of changesSql' }
  const uses = Object.entries(record(loaders, place)).flatMap(
    ([name, definition]) => checkLoader(name, definition).tables,
  )
  if (checkSqlOptions(given, { path: 'changesSql options' }).remove) return REMOVAL
  if (uses.length > 0) return migration(followedTables(uses))
  throw invalid(
    place,
    `No loader has "tables". Give each the tables that it reads, such as tables: { posts: 'id' }.`,
  )
}
