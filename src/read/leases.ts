import { NONE } from '../collections.js'
import type { Fill } from '../fill/copier.js'
import type { Levels, PendingWrite } from '../fill/levels.js'
import { idSubject } from '../ids/subjects.js'
import type { Coherence } from '../invalidation/coherence.js'
import type { Runtime } from '../runtime.js'
import type { LeasedSlot, StoreSlot } from '../store/store.js'
import { backoffDelay, sleep } from '../time.js'
import type { Ask } from './batch.js'
import type { PendingRead } from './pending-read.js'
import { RecentNotes } from './recent-notes.js'

const FIRST_POLL_MS = 2
const LONGEST_POLL_MS = 50

/** Takes the tickets and leases of misses, waits for other readers' leases, and gives ours back. */
export class Leases {
  /** Entries whose latest fetch left nothing in the store, so that another reader's lease is not worth waiting for. */
  private readonly unfilled = new RecentNotes<true>()

  constructor(
    private readonly runtime: Runtime,
    private readonly levels: Levels,
    private readonly coherence: Coherence,
  ) {}

  /** Reads the store. If that fails, the slots are empty: the asks go to the source, and have no ticket to fill with. */
  async claim({ batch }: PendingRead, asks: readonly Ask[], maxAge = maxAgeFor(batch)): Promise<StoreSlot[]> {
    // Nobody waits for a refresh, so its lease can cover the whole fetch.
    const lease = batch.urgency === 'background' ? batch.variant.loader.timeout : undefined
    try {
      const slots = await this.levels.readStore(batch.variant, asks, maxAge, lease)
      for (let index = 0; index < asks.length; index++) {
        const { key, slot } = asks[index] as Ask
        // Or a server that never wins the lease would not learn it.
        if (slot && hasChangedHands(slot, slots[index] as StoreSlot))
          this.unfilled.set(batch.variant, key, true)
      }
      return slots
    } catch (error) {
      if (this.runtime.settings.onStoreError === 'fail') throw error
      // A ticket from an earlier round is still good.
      return asks.map((ask) => ({ ticket: ask.slot?.ticket }))
    }
  }

  /** The store gave no ticket for an entry that it took for good, so one that proves of no use needs a second call. */
  async claimAgain(read: PendingRead, asks: readonly Ask[]): Promise<void> {
    const slots = await this.claim(read, asks, 0)
    for (const [index, ask] of asks.entries()) ask.slot = { ticket: slots[index]?.ticket }
  }

  /** Splits the store's misses into those to fetch now, and those to ask the store for again after a pause. */
  triage(read: PendingRead, asks: readonly Ask[], round: number): { ours: Ask[]; leased: Ask[] } {
    const { variant, mode, urgency } = read.batch
    const mayWait =
      mode !== 'source-first' &&
      variant.loader.ttl !== 0 &&
      !this.runtime.shutdown.isClosed &&
      this.timeLeft(read, round) > 0
    const ours: Ask[] = []
    const leased: Ask[] = []
    for (const ask of asks) {
      if (!ask.slot?.busy) ours.push(ask)
      else if (mayWait && !this.unfilled.get(variant, ask.key)) leased.push(ask)
      // A refresh leaves the entry to the server that holds the lease.
      else if (urgency === 'awaited') ours.push(ask)
    }
    return { ours, leased }
  }

  pause(read: PendingRead, round: number): Promise<void> {
    return sleep(this.runtime.clock, Math.min(pollDelay(round), this.timeLeft(read, round)))
  }

  /**
   * Hands the asks' tickets back, which stores the fills among them, without holding up the answer. Every ticket must
   * go back, or other readers would wait out its lease.
   */
  storeAndRelease(read: PendingRead, asks: readonly Ask[], fills: readonly Fill[] = NONE): void {
    const { shutdown } = this.runtime
    const { variant } = read.batch
    const writes: PendingWrite[] = []
    const outdated: string[] = []
    for (let index = 0; index < asks.length; index++) {
      const ask = asks[index] as Ask
      const { key, slot } = ask
      ask.slot = undefined
      const fill = fills[index]
      if (slot?.ticket === undefined) continue
      writes.push({ key, ticket: slot.ticket, fill })
      if (fill?.freshFor) this.unfilled.delete(variant, key)
      else this.unfilled.set(variant, key, true)
      // A result that is not to be cached cannot overwrite the older entry, so that is invalidated.
      if (fill?.freshFor === 0 && slot.entry) outdated.push(idSubject(variant.loader.subject, key))
    }
    if (outdated.length > 0) shutdown.track(this.coherence.invalidate(outdated))
    // The store's failures have been reported, and `track` keeps them from going unhandled.
    if (writes.length > 0) shutdown.track(this.levels.write(variant, writes, read))
  }

  /** What remains of `leaseWait`. The pauses are added up as well as measured, so that it ends on a frozen clock too. */
  private timeLeft(read: PendingRead, round: number): number {
    let paused = 0
    for (let earlier = 1; earlier < round; earlier++) paused += pollDelay(earlier)
    return this.runtime.settings.leaseWait - Math.max(paused, this.runtime.clock.now() - read.startedAt)
  }
}

/** Whether the lease that a reader was waiting for has ended with no fill and no invalidation, and another has begun. */
function hasChangedHands(before: LeasedSlot, now: LeasedSlot): boolean {
  return !!before.busy && !!now.busy && before.ticket === now.ticket && before.lease !== now.lease
}

function pollDelay(round: number): number {
  return backoffDelay(round, FIRST_POLL_MS, LONGEST_POLL_MS)
}

/** The age from which a stored entry does not satisfy a batch. */
function maxAgeFor({ variant, mode, urgency }: PendingRead['batch']): number {
  const { refresh, jitter } = variant.loader
  if (mode === 'source-first') return 0
  return refresh && urgency === 'background' ? refresh.after * (1 - jitter) : Infinity
}
