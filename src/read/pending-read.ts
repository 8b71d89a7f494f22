import { obtain } from '../collections.js'
import { missAppliesTo } from '../definition/ids.js'
import { nameOf } from '../definition/variant.js'
import type { Fill } from '../fill/copier.js'
import type { Checkpoint, Guard } from '../invalidation/guard.js'
import type { Cached } from '../memory/entry.js'
import type { Ask, Batch } from './batch.js'

const NOBODY: ReadonlySet<Ask> = new Set()

/** Some asks of one batch on their way to the store and the source. Asks of other batches join it by key. */
export class PendingRead implements Checkpoint {
  readonly position: number
  /** Names the reads that can stand in for each other: those of one variant in one read mode. */
  readonly joinKey: string
  /** By key, the expired values to serve if the source fails. */
  expiredValues: Map<string, Cached> | undefined = undefined
  /** True once it has outlasted `staleIfError.slowAfter`. */
  isSlow = false
  private joiners: Map<string, Set<Ask>> | undefined = undefined

  constructor(
    private readonly guard: Guard,
    readonly batch: Batch,
    readonly startedAt: number,
    /** Every invalidation delivered before this time is reflected in whatever it brings back. */
    readonly asOf: number,
  ) {
    this.position = guard.position
    this.joinKey = joinKey(batch)
  }

  /** Whether the ID, or one of these dependencies, has been invalidated since the read began. */
  isOvertaken(key: string, dependencies?: readonly string[]): boolean {
    return this.guard.invalidatedSince(this, this.batch.variant.loader.subject, key, dependencies)
  }

  /** Returns false if the result could be too old for the ask's request. */
  join(ask: Ask): boolean {
    if (ask.mustNotJoin || !ask.batch.request.canUse(this) || this.isOvertaken(ask.key)) return false
    this.joiners ??= new Map()
    obtain(this.joiners, ask.key, () => new Set<Ask>()).add(ask)
    return true
  }

  joinersOf({ key }: Ask): ReadonlySet<Ask> {
    return this.joiners?.get(key) ?? NOBODY
  }

  /** One of the read's own asks, and those that joined it. */
  waitersOf(ask: Ask): Ask[] {
    return [ask, ...this.joinersOf(ask)]
  }

  /** Answers one of the read's own asks, and those that joined it. */
  resolve(ask: Ask, from: 'store' | 'source', cached: Fill): void {
    const { stale, outsideCause } = cached.terms ?? {}
    ask.answer(from, cached, stale)
    if (this.joinersOf(ask).size === 0) return
    this.sendBackLate(ask, cached)
    for (const joiner of this.joinersOf(ask)) {
      // A derived value can be made from a failure that another ID of its request caused, and quote that ID.
      joiner.mustNotJoin = outsideCause !== undefined
      if (outsideCause || !missAppliesTo(cached, joiner.id)) joiner.sendBack()
      else joiner.answer(from, cached, stale)
    }
    this.joiners?.delete(ask.key)
  }

  /**
   * A result's dependencies were not known when its joiners came, so some may have come after an invalidation of one.
   * A derived result can also be older than its read. Those joiners leave, and are read again.
   */
  sendBackLate(ask: Ask, result: Pick<Cached, 'dependencies' | 'asOf'>): void {
    const joiners = this.joiners?.get(ask.key)
    if (!joiners) return
    const isOvertaken = this.isOvertaken(ask.key, result.dependencies)
    for (const joiner of joiners) {
      const { position, request } = joiner.batch
      const isTooLate = isOvertaken && position > this.position
      if (!isTooLate && request.canUse(result)) continue
      joiners.delete(joiner)
      joiner.sendBack()
    }
  }
}

/** The pending reads that can be joined, by their join key and the key of an ID. */
export class PendingReads {
  private readonly reads = new Map<string, Map<string, PendingRead>>()

  joinableBy(batch: Batch): ReadonlyMap<string, PendingRead> | undefined {
    return this.reads.get(joinKey(batch))
  }

  add(read: PendingRead, asks: readonly Ask[]): void {
    const { mode, urgency } = read.batch
    // A request that asks for the source wants a read that starts after its own call. A refresh may give up.
    if (mode === 'source-only' || mode === 'source-first' || urgency === 'background') return
    const byKey = obtain(this.reads, read.joinKey, () => new Map())
    for (const { key } of asks) byKey.set(key, read)
  }

  remove(read: PendingRead, { key }: Ask): void {
    const byKey = this.reads.get(read.joinKey)
    // A newer read has the place of one that was overtaken.
    if (byKey?.get(key) !== read) return
    byKey.delete(key)
    if (byKey.size === 0) this.reads.delete(read.joinKey)
  }
}

function joinKey({ variant, mode }: Batch): string {
  return nameOf(variant, mode)
}
