import type { BoundLoader } from '../definition/bound-loader.js'
import { invalid } from '../definition/check.js'
import { quote } from '../errors.js'
import { FOLLOW, type Follower } from '../invalidation/follower.js'
import type { Internals } from './internals.js'

/** Makes the cache's follower, if it has both `changes` and loaders with `tables`. Either one alone is reported. */
export function followerFor(internals: Internals): Follower | undefined {
  const { settings, observers } = internals
  const loaders = [...internals.loaders.values()].filter(({ tables }) => tables.length > 0)
  const follow: ((internals: Internals, loaders: readonly BoundLoader[]) => Follower) | undefined = Object(
    settings.changes,
  )[FOLLOW]
  if (follow && loaders.length > 0) return follow(internals, loaders)
  if (!follow && loaders.length === 0) return undefined
  const problem = follow
    ? `The cache has "changes", but no loader has "tables", so nothing is followed. Add them, as in tables: { posts: 'id' }.`
    : `"tables" has no effect on ${loaders
        .slice(0, 5)
        .map(({ name }) => quote(name))
        .join(', ')}, because the cache follows no ` +
      'database. Give createCache "changes: postgresChanges(pool)", from freshloader/postgres.'
  observers.report(invalid({ path: 'changes' }, problem))
  return undefined
}
