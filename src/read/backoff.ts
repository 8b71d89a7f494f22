import { LRUCache } from 'lru-cache'
import { backoffDelay } from '../time.js'
import type { Failure } from './parts.js'
import { nameOf, type Variant } from './variant.js'

const FIRST_REST_MS = 1000
const LONGEST_REST_MS = 30_000
const MAX_ENTRIES = 10_000

/** Gives the source a rest from entries that it failed on. Only readers with something else to serve consult it. */
export class Backoff {
  private readonly failing = new LRUCache<string, { failure: Failure; count: number; until: number }>({
    maxSize: MAX_ENTRIES,
    sizeCalculation: () => 1,
  })

  /** The failure that the entry is resting after, if any. */
  resting(variant: Variant, key: string, now: number): Failure | undefined {
    const record = this.failing.size > 0 ? this.failing.get(nameOf(variant, key)) : undefined
    return record && now < record.until ? record.failure : undefined
  }

  failed(variant: Variant, key: string, failure: Failure, now: number): void {
    const name = nameOf(variant, key)
    const count = (this.failing.get(name)?.count ?? 0) + 1
    this.failing.set(name, {
      failure,
      count,
      until: now + backoffDelay(count, FIRST_REST_MS, LONGEST_REST_MS),
    })
  }

  succeeded(variant: Variant, key: string): void {
    if (this.failing.size > 0) this.failing.delete(nameOf(variant, key))
  }
}
