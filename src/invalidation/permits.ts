import { hostname } from 'node:os'
import { FreshloaderError, messageOf } from '../errors.js'
import { escapeText } from '../ids/keys.js'
import type { Runtime } from '../runtime.js'
import { type Permit, TERM_MS } from '../store/permits.js'
import { detached } from '../time.js'
import { uniqueName } from '../unique-name.js'
import type { Bid, LogReader } from './log-reader.js'

/** The rest of the term is a margin for clocks that run at slightly different rates. */
const USABLE_MS = 0.9 * TERM_MS
const RENEW_AFTER_MS = 0.6 * TERM_MS
/** How long an idle server keeps its connection after its last permit. */
const LINGER_MS = 5000
const PAUSE_AFTER_FAULT_MS = 1000
const PAUSE_AFTER_OLD_WRITER_MS = 3_600_000
/** Being sent a record costs Redis about as much as a catch-up. Two rates keep a server from going back and forth. */
const REQUESTS_PER_RECORD = { toStart: 3, toKeep: 2 }

/**
 * Lets requests skip the catch-up while this server holds a permit. The permit comes with a catch-up, and counts from
 * before that was sent. The server then follows the log, and writers wait until it has applied their records.
 */
export class Permits {
  /** Made anew after each release, because a release may reach the store late. */
  private bid: Bid | undefined
  private permit: Permit | undefined
  private isRenewing = false
  private askedAt = -Infinity
  private pausedUntil = -Infinity
  /** The counts of requests and records at the start of this term and of the one before. */
  private counts = { at: -Infinity, requests: 0, records: 0, earlier: { requests: 0, records: 0 } }
  private requests = 0

  constructor(
    private readonly runtime: Runtime,
    private readonly log: LogReader,
    private readonly label: string,
  ) {
    runtime.shutdown.onClose(() => this.release())
  }

  /** Whether a request that starts now may skip the catch-up. It takes and renews permits while they pay. */
  admit(now: number): boolean {
    this.noteOldWriter(now)
    const isWorthIt = this.pays(now, 1)
    const age = this.age(now)
    if (age > RENEW_AFTER_MS && isWorthIt && !this.isRenewing && now >= this.pausedUntil)
      void detached(() => this.renew(now))
    return age < USABLE_MS
  }

  /**
   * The name under which this server holds a permit now. A name ends when its permit runs out, because the process
   * may since have been restored from a snapshot, along with others that know the same name.
   */
  holderName(): string | undefined {
    return this.age(this.runtime.clock.now()) < TERM_MS ? this.bid?.name : undefined
  }

  /** A clock that has gone backwards proves nothing. */
  private age(now: number): number {
    return now < this.askedAt ? Infinity : now - this.askedAt
  }

  /** Counts new requests, and says whether they have lately outnumbered the records by enough. */
  private pays(now: number, newRequests: number): boolean {
    const { requests, counts } = this
    const { records } = this.log
    if (now - counts.at >= TERM_MS) {
      const earlier = now - counts.at < 2 * TERM_MS ? counts : { requests, records }
      this.counts = {
        at: now,
        requests,
        records,
        earlier: { requests: earlier.requests, records: earlier.records },
      }
    }
    this.requests += newRequests
    const { earlier } = this.counts
    const rate = this.permit ? REQUESTS_PER_RECORD.toKeep : REQUESTS_PER_RECORD.toStart
    return this.requests - earlier.requests > 1 + rate * (records - earlier.records)
  }

  private async renew(askedAt: number): Promise<void> {
    const { observers, shutdown } = this.runtime
    if (shutdown.isClosed) return
    const name = this.holderName() ?? `${this.label}/${escapeText(hostname())}/${process.pid}/${uniqueName()}`
    this.bid ??= { name, permit: undefined }
    const { bid } = this
    bid.name = name
    this.isRenewing = true
    const isCaughtUp = await shutdown.track(this.log.catchUp(bid))
    this.isRenewing = false
    if (!isCaughtUp) return
    this.noteOldWriter(askedAt)
    if (!bid.permit) {
      this.pausedUntil = Infinity
      const message =
        `catchUp: 'push' has no effect, so each request catches up. Use redisStore with a client that it supports, or ` +
        'embeddedStore, and wrap it only with withMiddleware.'
      observers.report(new FreshloaderError('INVALID_OPTION', message))
    } else if (bid.permit === 'refused')
      this.pause('it refuses to write the permit, or the slot of the log is moving')
    else if (this.bid !== bid) await shutdown.track(bid.permit.release())
    else {
      const isFirst = !this.permit
      this.permit = bid.permit
      this.askedAt = askedAt
      if (isFirst) void this.follow(bid)
    }
  }

  private async follow(bid: Bid): Promise<void> {
    const { clock } = this.runtime
    try {
      while (this.bid === bid && this.permit) {
        const before = this.log.records
        // The bid has a permit under a new name a moment before `renew` takes it.
        const isApplied = await this.log.follow(typeof bid.permit === 'object' ? bid.permit : this.permit)
        if (this.bid !== bid) return
        const now = clock.now()
        this.noteOldWriter(now)
        const isOutnumbered = this.log.records > before && !this.pays(now, 0)
        if (!isApplied || isOutnumbered || this.age(now) > LINGER_MS) await this.release()
      }
    } catch (cause) {
      if (this.bid === bid) this.pause(messageOf(cause), cause)
    }
  }

  private pause(reason: string, cause?: unknown): void {
    const { clock, observers } = this.runtime
    this.pausedUntil = Math.max(this.pausedUntil, clock.now() + PAUSE_AFTER_FAULT_MS)
    void this.release()
    const message = `The store cannot push the log, so requests catch up for now: ${reason}`
    observers.report(new FreshloaderError('STORE_FAILED', message, { cause }))
  }

  private noteOldWriter(now: number): void {
    if (!this.log.hasSeenUnmarked) return
    this.log.hasSeenUnmarked = false
    const isNews = this.pausedUntil < now + PAUSE_AFTER_FAULT_MS
    this.pausedUntil = now + PAUSE_AFTER_OLD_WRITER_MS
    void this.release()
    if (!isNews) return
    const message =
      `An invalidation came from a version that does not wait for catchUp: 'push', so a request may have missed it. ` +
      'Requests now catch up, until there has been none for an hour. Upgrade every server, and the command.'
    this.runtime.observers.report(new FreshloaderError('OLD_WRITER', message))
  }

  /** Requests stop skipping first, because writers stop waiting as soon as the store hears of it. */
  private async release(): Promise<void> {
    const { permit } = this
    this.askedAt = -Infinity
    this.bid = this.permit = undefined
    if (permit) await this.runtime.shutdown.track(permit.release())
  }
}
