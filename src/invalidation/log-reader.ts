import { FreshloaderError } from '../errors.js'
import { EVERYTHING } from '../ids/subjects.js'
import type { Runtime } from '../runtime.js'
import type { StoreClient } from '../store/client/client.js'
import type { Holder, Permit, PushPage } from '../store/permits.js'
import { afterTick, afterTurn } from '../time.js'
import { uniqueName } from '../unique-name.js'
import { SharedCall } from './shared-call.js'

/** Past this many pages, writers are outrunning us. Dropping memory is then the only way to catch up. */
const MAX_PAGES = 200
/** An own record that is forgotten before it is read is applied once more, which is harmless. */
const ORIGINS_KEPT = 1000

/** Asks for a permit. The catch-up leaves the store's answer here, once it has applied the log. */
export interface Bid extends Holder {
  name: string
  permit: PushPage['permit']
}

/** Reads the log and applies it, one read at a time. */
export class LogReader {
  /** Whether the latest catch-up worked. */
  healthy = false
  /** When the latest catch-up that worked was sent. */
  syncedAt = -Infinity
  /** How many records it has read. */
  records = 0
  /** Set when a record comes from a writer that does not wait for permits. */
  hasSeenUnmarked = false
  private readonly reads: SharedCall<boolean>
  private bid: Bid | undefined
  private readonly ownOrigins = new Set<string>()

  constructor(
    private readonly runtime: Runtime,
    private readonly store: StoreClient,
    private readonly label: string,
    private readonly onInvalidated: (subjects: readonly string[]) => void,
  ) {
    // A read of a real store waits a whole turn, for more requests to share it.
    this.reads = new SharedCall(runtime.settings.store === undefined ? afterTick : afterTurn, () =>
      this.run(),
    )
  }

  /**
   * Names an invalidation that this cache applies itself, so that its records are skipped. One name for the whole
   * cache would be shared by processes restored from one snapshot, and each would skip the other's records.
   */
  newOrigin(subjects: readonly string[]): string {
    const { ownOrigins } = this
    const origin = `${this.label}.${uniqueName(subjects)}`
    if (ownOrigins.add(origin).size > ORIGINS_KEPT)
      ownOrigins.delete(ownOrigins.values().next().value as string)
    return origin
  }

  /**
   * Resolves with true once all invalidations delivered before this call are applied, and with false if the store
   * fails.
   */
  catchUp(bid?: Bid): Promise<boolean> {
    this.bid = bid ?? this.bid
    return this.reads.next()
  }

  /** Acknowledges what has been applied, and applies what the store pushes next. Resolves as `catchUp` does. */
  async follow(permit: Permit): Promise<boolean> {
    const from = this.store.cursor
    const page = await permit.follow(from)
    this.hasSeenUnmarked ||= page.hasUnmarked === true
    // A catch-up in flight may bring the same records, and must not move the cursor back afterwards.
    await this.reads.running
    if (this.store.cursor !== from || page.cursor === from) return true
    this.apply(page)
    return page.status === 'partial' ? this.catchUp() : true
  }

  private async run(): Promise<boolean> {
    const { store, bid } = this
    const { clock, observers } = this.runtime
    this.bid = undefined
    const sentAt = clock.now()
    try {
      let page: PushPage
      let pages = 0
      do {
        page = await store.catchUp(++pages > MAX_PAGES ? undefined : store.cursor, bid)
        this.apply(page)
      } while (page.status === 'partial')
      if (bid) bid.permit = page.permit
      this.syncedAt = sentAt
      this.healthy = true
    } catch {
      this.healthy = false
    }
    observers.emit({ type: 'catch-up', ok: this.healthy, duration: clock.now() - sentAt })
    return this.healthy
  }

  private apply(page: PushPage): void {
    this.records += page.records.length
    this.hasSeenUnmarked ||= page.hasUnmarked === true
    const { store, ownOrigins, onInvalidated } = this
    if (page.status === 'gap') onInvalidated([EVERYTHING])
    for (const record of page.records) {
      if (!record) {
        onInvalidated([EVERYTHING])
        const message =
          'A record of the log could not be read, so memory was dropped. Check who else writes to it.'
        this.runtime.observers.report(new FreshloaderError('CORRUPT_LOG', message))
      } else if (!ownOrigins.has(record.origin)) onInvalidated(record.subjects)
    }
    store.cursor = page.cursor
  }
}
