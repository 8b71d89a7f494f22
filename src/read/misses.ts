import { chunks } from '../collections.js'
import { missAppliesTo } from '../definition/ids.js'
import { fillsMemory } from '../definition/read-mode.js'
import { Failure } from '../errors.js'
import type { Copier, Fill } from '../fill/copier.js'
import { type Levels, storeOutOfReach } from '../fill/levels.js'
import type { Seeder } from '../fill/seeder.js'
import type { Coherence } from '../invalidation/coherence.js'
import type { Runtime } from '../runtime.js'
import type { StoreSlot } from '../store/store.js'
import { detached, Pace } from '../time.js'
import type { Ask, Batch } from './batch.js'
import { sortOutFailure } from './bystanders.js'
import { Leases } from './leases.js'
import { PendingRead, PendingReads } from './pending-read.js'
import type { Sources } from './sources.js'
import type { StaleIfError } from './stale-if-error.js'

/** An entry's size in memory is a few times that of its text. */
const HEAP_PER_STORED_BYTE = 4

/**
 * Reads what memory lacked. A miss goes through this file from top to bottom:
 *
 * 1. It joins a pending read of its ID, or starts one.
 * 2. The store answers it, or gives it a ticket. If another reader holds the lease, it waits for that reader's fill.
 * 3. The source answers it, and memory keeps a copy.
 * 4. After the answer, the ticket goes back to the store with the fill.
 */
export class Misses {
  private readonly pending = new PendingReads()
  private readonly leases: Leases

  constructor(
    private readonly runtime: Runtime,
    private readonly coherence: Coherence,
    private readonly levels: Levels,
    private readonly copier: Copier,
    private readonly seeder: Seeder,
    private readonly sources: Sources,
    private readonly staleIfError: StaleIfError,
  ) {
    this.leases = new Leases(runtime, levels, coherence)
  }

  /** Returns how many of the asks joined another batch's read. */
  joinOrStart(batch: Batch, asks: readonly Ask[]): number {
    const reads = this.pending.joinableBy(batch)
    const own = asks.filter((ask) => {
      const read = reads?.get(ask.key)
      if (!read?.join(ask)) return true
      if (read.isSlow) this.staleIfError.serve(read, ask)
      return false
    })
    if (own.length > 0) void detached(() => this.runtime.shutdown.note(this.read(batch, own)))
    return asks.length - own.length
  }

  /** Takes the asks to the store, and those that it cannot answer on to the source. Never rejects. */
  async read(batch: Batch, asks: readonly Ask[]): Promise<void> {
    const { clock, settings, shutdown } = this.runtime
    const { loader } = batch.variant
    const access = this.levels.storeAccess(loader, batch.mode)
    const now = clock.now()
    // The store honours invalidations of a whole loader only as far as this server's last catch-up.
    const asOf = access === 'open' ? this.coherence.syncedAt : now
    const read = new PendingRead(this.coherence.guard, batch, now, asOf)
    this.pending.add(read, asks)
    const stopWatching = this.staleIfError.watch(read, asks)

    const fetches: Promise<void>[] = []
    let open = asks
    try {
      shutdown.assertOpen(loader.name)
      if (access === 'out of step' && settings.onStoreError === 'fail') throw storeOutOfReach(loader)
      if (access !== 'open') fetches.push(this.fetch(read, asks))
      else {
        open = this.skipResting(read, asks)
        for (let round = 1; open.length > 0; round++) {
          open = await this.lookUp(read, open, round === 1)
          const { ours, leased } = this.leases.triage(read, open, round)
          if (ours.length > 0) fetches.push(this.fetch(read, ours))
          open = leased
          if (open.length > 0) await this.leases.pause(read, round)
        }
      }
    } catch (thrown) {
      const failure = new Failure(thrown, 'batch')
      this.giveUp(read, new Map(open.filter((ask) => ask.from !== 'store').map((ask) => [ask, failure])))
    }
    await Promise.all(fetches)
    stopWatching?.()
  }

  /** Answers the asks that the store has a fresh entry for, and returns the others with their slots. */
  private async lookUp(read: PendingRead, asks: readonly Ask[], isFirstRound: boolean): Promise<Ask[]> {
    const { clock, observers } = this.runtime
    const { loader } = read.batch.variant
    const copying = { loader, now: clock.now(), asOf: read.asOf }
    const slots = await this.leases.claim(read, asks)
    const now = clock.now()
    const pace = new Pace()
    const misses: Ask[] = []
    const unusable: Ask[] = []

    for (let index = 0; index < asks.length; index++) {
      const ask = asks[index] as Ask
      const slot = slots[index] as StoreSlot
      const isFresh = slot.entry !== undefined && slot.ticket === undefined
      const isWanted = isFresh || read.expiredValues !== undefined
      const copy = slot.entry && isWanted ? this.copier.fromStore(copying, ask, slot.entry) : undefined
      if (isFresh && copy && missAppliesTo(copy, ask.id)) this.resolve(read, ask, 'store', copy, now)
      else {
        ask.slot = slot
        misses.push(ask)
        if (isFresh && copy) ask.missingIdTypes = copy.missingIdTypes
        if (isFresh) unusable.push(ask)
        else if (copy) read.expiredValues?.set(ask.key, copy)
      }
      if (slot.entry && pace.isDue(HEAP_PER_STORED_BYTE * slot.entry.data.length)) await pace.rest()
    }
    if (unusable.length > 0) await this.leases.claimAgain(read, unusable)

    if (isFirstRound && read.batch.urgency === 'awaited') {
      const hits = asks.length - misses.length
      if (misses.length > 0)
        observers.emit({ type: 'miss', loader: loader.name, level: 'store', count: misses.length })
      if (hits > 0) observers.emit({ type: 'hit', loader: loader.name, level: 'store', count: hits })
    }
    return misses
  }

  private async fetch(read: PendingRead, asks: readonly Ask[]): Promise<void> {
    const parts = chunks(this.skipResting(read, asks), read.batch.variant.loader.maxBatchSize)
    await Promise.all(
      parts.map(async (part) => {
        const failed = await this.fetchOnce(read, part, read.batch)
        if (failed.size === 0) return
        const retry = (again: readonly Ask[], caller: Batch): Promise<Map<Ask, Failure>> =>
          this.fetchOnce(read, again, caller)
        await sortOutFailure(read, part, failed, retry, this.staleIfError)
        this.leases.storeAndRelease(read, [...failed.keys()])
      }),
    )
  }

  /** Calls the source on a batch's behalf, and answers the asks that it has a value for. Returns the others. */
  private async fetchOnce(
    read: PendingRead,
    asks: readonly Ask[],
    caller: Batch,
  ): Promise<Map<Ask, Failure>> {
    const { clock, observers, shutdown } = this.runtime
    const { variant, mode } = read.batch
    const { loader } = variant
    const results = await this.sources.fetch(caller, asks)
    const copying = { loader, now: clock.now(), asOf: read.startedAt }
    const pace = new Pace()
    const failed = new Map<Ask, Failure>()
    const fills: Fill<Ask>[] = []

    for (let index = 0; index < asks.length; index++) {
      const ask = asks[index] as Ask
      const hasTicket = ask.slot?.ticket !== undefined
      const fill = this.copier.fromSource(copying, ask, results[index], hasTicket)
      if (fill instanceof Failure) {
        this.pending.remove(read, ask)
        if (fill.inputs) read.sendBackLate(ask, fill.inputs)
        failed.set(ask, fill)
        continue
      }
      this.staleIfError.noteSuccess(variant, ask.key)
      this.resolve(read, ask, 'source', fill, copying.now)
      fills.push(fill)
      if (!hasTicket && read.isOvertaken(ask.key, fill.dependencies)) {
        observers.emit({ type: 'discard', loader: loader.name, count: 1 })
      }
      // Not after the last answer, or `close` could end before the fills have left.
      if (pace.isDue(fill.bytes, fill.dependencies.length) && index + 1 < asks.length) await pace.rest()
    }
    // No request waits for these two, but `close` does.
    const fetched = fills.map((fill) => fill.item)
    this.leases.storeAndRelease(read, fetched, fills)
    if (loader.seeds && !shutdown.isClosed) shutdown.track(this.seeder.seed(variant, fills, read, mode))
    return failed
  }

  private resolve(read: PendingRead, ask: Ask, from: 'store' | 'source', fill: Fill, now: number): void {
    const { variant, mode } = read.batch
    if (fillsMemory(variant.loader, mode)) this.levels.remember(variant, fill, read, now)
    this.pending.remove(read, ask)
    read.resolve(ask, from, fill)
  }

  /** Answers with stale values the asks whose fetch failed a moment ago, and returns the others. */
  private skipResting(read: PendingRead, asks: readonly Ask[]): readonly Ask[] {
    const resting = this.staleIfError.restingAmong(read, asks)
    if (!resting) return asks
    this.giveUp(read, resting)
    return asks.filter((ask) => !resting.has(ask))
  }

  /** Ends asks without a fetch. Their waiters get a stale value, or else the failure. */
  private giveUp(read: PendingRead, failed: ReadonlyMap<Ask, Failure>): void {
    for (const [ask, failure] of failed) {
      this.pending.remove(read, ask)
      for (const waiter of read.waitersOf(ask)) this.staleIfError.serveOrFail(read, waiter, failure)
    }
    this.leases.storeAndRelease(read, [...failed.keys()])
  }
}
