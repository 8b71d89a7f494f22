import type { Item } from '../definition/variant.js'
import type { Tree } from '../values/flatten.js'

/** What one level holds for an item. */
export interface Copy {
  readonly tree: Tree
  readonly dependencies: readonly string[]
  /** Milliseconds since it was cached. */
  readonly age: number
  /** Where the value is known to have rows: see `differences`. */
  readonly rowDepth?: number | undefined
}

/** Entries that can be worked out again together, such as those of one variant. The audit knows no more of them. */
export interface Auditable {
  /** The name in reports and counts. */
  readonly loader: string
  /** Together with an item's key, it makes the subject whose invalidation drops the entry. */
  readonly subject: string
  /** The most items in one call of `fetch`. */
  readonly maxBatchSize: number
  /** For each item, the copies that have not expired. Rejects if a level cannot say. */
  copies(items: readonly Item[]): Promise<Copy[][]>
  /** For each item, the value that a miss would get now, or `undefined` if that is not known. It caches nothing. */
  fetch(items: readonly Item[]): Promise<(Tree | undefined)[]>
}
