import { ANY_MISSING } from '../definition/ids.js'
import { FreshloaderError, quote } from '../errors.js'
import { EVERYTHING, isWide, loaderNameIn } from '../ids/subjects.js'
import type { Memory } from '../memory/memory.js'
import type { Listener } from '../observe/observers.js'
import type { Runtime } from '../runtime.js'
import type { StoreClient } from '../store/client/client.js'
import { isWithin } from '../time.js'
import { uniqueName } from '../unique-name.js'
import type { Follower } from './follower.js'
import { Guard } from './guard.js'
import { LogReader } from './log-reader.js'
import { Outbox } from './outbox.js'
import { Permits } from './permits.js'

const SKIPPED = Object.freeze({ type: 'catch-up-skipped' as const })
const DELIVERIES_PER_CATCH_UP = 100

/** Keeps this server in step with the invalidations of all servers, and says what can be trusted. */
export class Coherence {
  readonly guard = new Guard()
  readonly log: LogReader
  /** Set when the cache is made, if it follows a database. */
  follower: Follower | undefined = undefined
  private readonly outbox: Outbox
  private readonly permits: Permits | undefined
  /** This server's invalidations that are on their way to the store. */
  private readonly sending = new Set<readonly string[]>()
  private deliveries = 0

  constructor(
    private readonly runtime: Runtime,
    private readonly memory: Memory,
    private readonly store: StoreClient,
    isResponsive: () => boolean,
  ) {
    // Only for operators, who can tell by it which records and permits belong together.
    const label = uniqueName().slice(0, 8)
    this.log = new LogReader(runtime, store, label, (subjects) => {
      this.drop(subjects, 'remote')
      if (store.cursor !== undefined) this.announce(subjects, 'remote')
    })
    this.outbox = new Outbox(runtime, (subjects) => this.deliver(subjects), isResponsive)
    const { catchUp, store: shared } = runtime.settings
    this.permits = catchUp === 'push' && shared ? new Permits(runtime, this.log, label) : undefined
  }

  /** False while the store may hold entries that are stale for this server. */
  get isInStep(): boolean {
    return this.hasDeliveredAll && this.follower?.isInStep !== false
  }

  /** Whether the last catch-up worked, and no invalidation is waiting for a retry. */
  get hasDeliveredAll(): boolean {
    return this.log.healthy && !this.outbox.isBehind
  }

  /** What the store answers now reflects every write that was delivered or committed before this time. */
  get syncedAt(): number {
    return Math.min(this.log.syncedAt, this.follower?.checkedAt ?? Infinity)
  }

  /**
   * Readies memory for a new request, and returns the request's horizon: it may use what is known to be current as of
   * a later time. That is everything, unless the store or the database has been out of reach for too long.
   */
  horizon(maxStaleness?: number, listener?: Listener): number | Promise<number> {
    const ofLog = this.logHorizon(maxStaleness)
    if (!this.follower) return ofLog
    const ofDatabase = this.follower.horizon(maxStaleness, listener)
    if (typeof ofLog === 'number' && typeof ofDatabase === 'number') return Math.max(ofLog, ofDatabase)
    return Promise.all([ofLog, ofDatabase]).then((both) => Math.max(...both))
  }

  /** Catches up, unless a permit or `maxStaleness` spares the request that. */
  private logHorizon(maxStaleness: number = this.runtime.settings.maxStaleness): number | Promise<number> {
    const now = this.runtime.clock.now()
    if (isWithin(maxStaleness, this.log.syncedAt, now)) return -Infinity
    if (!this.permits?.admit(now)) return this.catchUp(maxStaleness, now)
    this.runtime.observers.emit(SKIPPED)
    return -Infinity
  }

  private async catchUp(maxStaleness: number, now: number): Promise<number> {
    const { clock, settings } = this.runtime
    const wasHealthy = this.log.healthy
    if (await this.log.catchUp()) {
      if (!wasHealthy) void this.outbox.drain()
      return -Infinity
    }
    const allowed = Math.max(maxStaleness, settings.outageStaleness)
    return isWithin(allowed, this.log.syncedAt, now) ? -Infinity : clock.now() - allowed
  }

  /** Whether one of these subjects, or the namespace, is being invalidated from this server right now. */
  isInvalidating(subjects: readonly string[]): boolean {
    if (this.sending.size === 0) return false
    const wanted = new Set(subjects).add(EVERYTHING)
    return [...this.sending].some((sent) => sent.some((subject) => wanted.has(subject)))
  }

  /** Resolves with whether the store has it. Never rejects. */
  async invalidate(subjects: readonly string[], owner?: object): Promise<boolean> {
    if (subjects.length === 0) return true
    this.drop(subjects, 'local', owner)
    this.announce(subjects, 'local')
    const sending = [...subjects]
    this.sending.add(sending)
    const delivered = await this.outbox.send(subjects)
    this.sending.delete(sending)
    // Again, because until now a read could still find the old entry in the store.
    this.drop(subjects, 'local', owner)
    return delivered
  }

  /** Tries the undelivered invalidations now, and resolves with whether none is left. */
  async retry(): Promise<boolean> {
    await this.outbox.drain()
    return !this.outbox.isBehind
  }

  /** Resolves with whether every invalidation has been delivered. */
  async close(): Promise<boolean> {
    const lost = await this.outbox.close()
    if (lost.length === 0) return true
    const loaders = [...new Set(lost.map(loaderNameIn))].slice(0, 20).map(quote).join(', ')
    const message =
      `The cache closed with ${lost.length} undelivered invalidation(s), of ${loaders}. ` +
      'Invalidate these loaders once the store is back, or their old entries last until they expire.'
    this.runtime.observers.report(new FreshloaderError('UNDELIVERED', message))
    return false
  }

  private async deliver(subjects: readonly string[]): Promise<void> {
    await this.store.invalidate({
      origin: this.log.newOrigin(subjects),
      subjects,
      ...(this.permits && { waitsForUnlisted: true, ownHolder: this.permits.holderName() }),
    })
    // A store may honour whole-loader invalidations only up to the reader's cursor, so move it past ours.
    if (subjects.some(isWide)) await this.log.catchUp()
    // Or a server that only writes for a while would push its own place out of the log, and lose its memory.
    else if (++this.deliveries % DELIVERIES_PER_CATCH_UP === 0 && this.log.healthy) void this.log.catchUp()
  }

  /** Drops subjects on this server only. */
  drop(subjects: readonly string[], origin: 'local' | 'remote', owner?: object): void {
    this.guard.touch(subjects, origin, owner)
    for (const subject of subjects) this.memory.drop(subject)
  }

  private announce(subjects: readonly string[], origin: 'local' | 'remote'): void {
    const counts = new Map<string, number>()
    // That one stands for no ID.
    const named = subjects.filter((subject) => !subject.endsWith(`:${ANY_MISSING}`))
    for (const loader of named.map(loaderNameIn)) counts.set(loader, (counts.get(loader) ?? 0) + 1)
    for (const [loader, count] of counts)
      this.runtime.observers.emit({ type: 'invalidate', loader, origin, count })
  }
}
