import type { Read, ReadObserver } from '../../read/observer.js'
import { ReadSet } from '../../request/read-set.js'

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
export class UnattributedReads implements ReadObserver {
  private last: Link = {}
  private count = 0

  onRead(read: Read): void {
    const link = { read }
    if (++this.count % LONGEST_CHAIN !== 0) this.last.next = link
    this.last = link
  }

  onUncacheable(): void {
    this.last = {}
  }

  /** Returns a function that gives the reads from now until its call. */
  watch(): () => ReadSet {
    let link = this.last
    return () => {
      const reads = new ReadSet()
      for (; link.next; link = link.next) {
        const read = link.next.read as Read
        // If nobody has the value yet, the query cannot have used it.
        if (!read.known.batch || read.known.value !== undefined || read.known.from === 'failed')
          reads.onRead(read)
      }
      if (link !== this.last) reads.onUncacheable()
      return reads
    }
  }
}
