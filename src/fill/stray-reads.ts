import type { ReadNotes } from './read-set.js'

/**
 * Counts the reads that belong to no GraphQL operation, such as those of `liveLoaders` or of the application's own
 * `forRequest`. A resolver may have made one, so a response is kept only if there was none while its query ran.
 * Once its loaders are warm, a query seldom yields to other work, so unrelated reads cost few hits.
 */
export class StrayReads implements ReadNotes {
  count = 0
  /** Set once responses are cached. */
  isWatched = false

  add(): void {
    this.count++
  }

  distrust(): void {
    this.count++
  }

  start(): void {}

  waitFor(): void {}
}
