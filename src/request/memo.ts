import type { Entry, Table } from '../memory/entry.js'
import type { Item, StaleInfo } from '../read/parts.js'

/** An ID that the request has asked for and memory could not answer, or that it primed. */
export class Ask implements Item {
  /** Undefined until there is one. A missing ID is `null`. */
  value: unknown = undefined
  promise: Promise<unknown> | undefined = undefined
  stale: StaleInfo | undefined = undefined

  constructor(
    readonly id: unknown,
    readonly key: string,
  ) {}
}

export type Known = Ask | Entry

const MAX_UNINDEXED = 4096
let marks = 0

/**
 * What one request knows of one variant, so that it gets the same answer each time it asks.
 *
 * Indexing a memory hit costs about as much as finding it, and is seldom of use: until the table changes, memory
 * gives the same answer again. So hits are only listed, and indexed when a read misses, or when the table has
 * changed or served another memo in between.
 */
export class Memo {
  private known: Map<string, Known> | undefined
  private hits: Entry[] = []
  /** Left on the table and on the listed entries, to tell a repeat from a new hit. */
  private mark = nextMark()

  constructor(private readonly table: Table) {}

  /** Leaves out the hits that memory still has. */
  beyondMemory(key: string): Known | undefined {
    return (this.table.mark === this.mark || this.hits.length === 0 ? this.known : this.all())?.get(key)
  }

  /** Returns false for a repeat. */
  addHit(entry: Entry): boolean {
    if (entry.mark === this.mark) return false
    entry.mark = this.table.mark = this.mark
    if (this.hits.push(entry) >= MAX_UNINDEXED) this.all()
    return true
  }

  all(): Map<string, Known> {
    this.known ??= new Map()
    if (this.hits.length > 0) {
      for (const entry of this.hits) this.known.set(entry.key, entry)
      this.hits = []
      this.mark = nextMark()
    }
    return this.known
  }
}

/** Wraps before it outgrows V8's small integers. 0 is no memo's mark. */
function nextMark(): number {
  marks = (marks % 0x3fffffff) + 1
  return marks
}
