import type { Variant } from '../../definition/variant.js'
import { type Read, type Reading, type ReadNotes, ReadSet } from '../../fill/read-set.js'

/** Where the chain is cut, so that a query that never ends cannot hold on to every later read. */
const LONGEST_CHAIN = 20_000

interface Link {
  readonly read?: Read
  next?: Link
}

/**
 * The reads that belong to no GraphQL operation, such as those of `liveLoaders` or of the application's own
 * `forRequest`. A resolver may have made any of them, so a response depends on all that were made while its query ran.
 * Only the last link is held here: the others last as long as a running query can reach them.
 */
export class UnattributedReads implements ReadNotes {
  /** Set once responses are cached. */
  isWatched = false
  private last: Link = {}
  private count = 0

  add(variant: Variant, id: unknown, key: string, reading: Reading): void {
    if (!this.isWatched) return
    const link = { read: { variant, id, key, reading } }
    if (++this.count % LONGEST_CHAIN !== 0) this.last.next = link
    this.last = link
  }

  distrust(): void {
    this.last = {}
  }

  start(): void {}

  waitFor(): void {}

  /** Returns a function that gives the reads from now until its call. */
  watch(): () => ReadSet {
    let link = this.last
    return () => {
      const reads = new ReadSet()
      for (; link.next; link = link.next) {
        const { variant, id, key, reading } = link.next.read as Read
        // Nobody has this value yet, so the query cannot have used it.
        if (reading.batch && reading.value === undefined && reading.from !== 'failed') continue
        // Its request may have remembered it from before the query began.
        if (reading.checkpoint) reads.start(reading.checkpoint.position)
        reads.add(variant, id, key, reading)
      }
      if (link !== this.last) reads.distrust('other loaders')
      return reads
    }
  }
}
