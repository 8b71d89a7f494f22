import type { Internals } from '../cache/internals.js'
import { obtain } from '../collections.js'
import type { BoundLoader } from '../definition/bound-loader.js'
import { backoffDelay, sleep } from '../time.js'
import { affected } from './affected.js'
import type { ChangePage, ChangeSource } from './source.js'
import { type Claim, LEASE_MS, StoreCursors } from './store-cursors.js'

/** A delivery takes a few round trips, so the first polls for another server's follow each other at once. */
const EAGER_POLLS = 3
const LONGEST_PAUSE_MS = 10
/** How often the store's cursor moves on although nothing has changed, so that it does not fall behind the pruning. */
const RENEW_MS = 60_000

/** What checks have found between two cursors. */
interface Found {
  readonly from: unknown
  readonly cursor: unknown
  readonly subjects: readonly string[]
}

/**
 * Invalidates the database's changes in the store. Every server finds every change, so the store has a cursor that
 * says what has been delivered, and the server that gets its lease delivers the rest. Nothing is queued here: after an
 * outage, what is missing is read from the database again.
 */
export class Delivery {
  /** True while the store may hold entries that a check has found to be stale. */
  isBehind = false
  /** Set during a delivery. It resolves once that is done, or else `isBehind` is set, after `storeTimeout` at most. */
  pending: Promise<void> | undefined = undefined
  /** Resolves with whether all that has been found is delivered. */
  last: Promise<boolean> = Promise.resolve(true)
  private readonly cursors: StoreCursors
  /** How far this server knows changes to be delivered. That stays true if the store loses its own cursor. */
  private known: unknown
  /** No check has found anything since this cursor. */
  private from: unknown
  private renewedAt = -Infinity

  constructor(
    private readonly internals: Internals,
    private readonly source: ChangeSource,
    private readonly loaders: readonly BoundLoader[],
    private readonly repeatAfter: number | undefined,
    private readonly onFailure: (thrown: unknown) => void,
  ) {
    this.cursors = new StoreCursors(internals.store, loaders)
  }

  /**
   * Starts to deliver what a check has found. It first waits for the delivery before, so that they cannot pile up.
   * Calls must not overlap.
   */
  async keepUp(cursor: unknown, subjects: readonly string[]): Promise<void> {
    const { clock, settings, shutdown } = this.internals
    if (subjects.length === 0 && !this.isBehind) {
      if (this.pending) return
      if (clock.now() - this.renewedAt < RENEW_MS) {
        this.known = this.from = cursor
        return
      }
    }
    await this.pending
    const found = { from: this.from, cursor, subjects }
    this.from = cursor
    const done = shutdown.track(this.last.then(() => this.deliver(found)))
    this.last = done
    this.pending = new Promise((resolve) => {
      const end = (isDelivered: boolean): void => {
        if (this.last === done) {
          this.isBehind = !isDelivered
          this.pending = undefined
        }
        cancel()
        resolve()
      }
      const cancel = clock.schedule(() => end(false), settings.storeTimeout, 'awaited')
      void done.then(end)
    })
    // No read waits for it while the store is shut, so the check does, and its requests may find the store open again.
    if (this.isBehind) await this.pending
  }

  private async deliver(found: Found): Promise<boolean> {
    const { clock, coherence } = this.internals
    if (this.covers(this.known, found.cursor) && clock.now() - this.renewedAt < RENEW_MS) return true
    if (!coherence.log.healthy) await coherence.log.catchUp()
    // The outbox is retrying an earlier attempt, or will be.
    if (!coherence.hasDeliveredAll) return false
    let claim: Claim | undefined
    let reached: unknown
    try {
      claim = await this.claimUnlessDone(found.cursor)
      if (!this.isDone(claim, found.cursor)) {
        reached = await this.sendRest(claim, found)
        if (reached === undefined) return false
      }
      this.known = reached ?? found.cursor
      this.renewedAt = clock.now()
      return true
    } catch (thrown) {
      if (Object(thrown).code !== 'STORE_FAILED') this.onFailure(thrown)
      return false
    } finally {
      // The catch-up brings what other servers have delivered: a whole loader's invalidation counts only from then.
      if (claim) await Promise.allSettled([claim.end(reached), coherence.log.catchUp()])
    }
  }

  /** Waits while another server holds the lease, but no longer than a lease lasts. To deliver twice is harmless. */
  private async claimUnlessDone(cursor: unknown): Promise<Claim> {
    const { clock, shutdown } = this.internals
    for (let polls = 1, paused = 0; ; polls++) {
      const claim = await this.cursors.claim()
      if (!claim.isBusy || this.isDone(claim, cursor) || paused >= LEASE_MS || shutdown.isClosed) return claim
      if (polls < EAGER_POLLS) continue
      const pause = backoffDelay(polls - EAGER_POLLS + 1, 1, LONGEST_PAUSE_MS)
      paused += pause
      await sleep(clock, pause)
    }
  }

  /** Returns the cursor up to which all loaders are now delivered, or nothing if the store has failed. */
  private async sendRest(claim: Claim, found: Found): Promise<unknown> {
    const { internals, source, known } = this
    // There is one group, unless releases with different loaders are running.
    const groups = new Map<unknown, BoundLoader[]>()
    for (const loader of this.loaders) {
      const stored = claim.cursorOf(loader)
      obtain(groups, source.isCursor(stored) && !this.covers(known, stored) ? stored : known, () => []).push(
        loader,
      )
    }
    let { cursor, subjects } = found
    if (groups.size > 1 || !groups.has(found.from)) {
      const pages: ChangePage<unknown>[] = []
      subjects = []
      for (const [from, loaders] of groups) {
        pages.push(await source.read(from, false))
        subjects = subjects.concat(affected(internals, loaders, pages.at(-1) as ChangePage<unknown>))
      }
      cursor = pages[0]?.cursor
    }
    return (await internals.sender.send(subjects, this.repeatAfter)) ? cursor : undefined
  }

  private isDone(claim: Claim, cursor: unknown): boolean {
    return this.loaders.every((loader) => this.covers(claim.cursorOf(loader), cursor))
  }

  private covers(later: unknown, earlier: unknown): boolean {
    return this.source.isCursor(later) && this.source.covers(later, earlier)
  }
}
