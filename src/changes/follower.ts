import type { Internals } from '../cache/internals.js'
import type { BoundLoader } from '../definition/bound-loader.js'
import { FreshloaderError, messageOf } from '../errors.js'
import { type Changes, FOLLOW, type Follower } from '../invalidation/follower.js'
import { SharedCall } from '../invalidation/shared-call.js'
import type { CacheEvent, Listener } from '../observe/observers.js'
import { Breaker } from '../store/client/breaker.js'
import { afterTurn, isWithin } from '../time.js'
import { affected } from './affected.js'
import { Delivery } from './delivery.js'
import { type ChangePage, type ChangeSource, type FollowedTable, followedTables } from './source.js'

/** A start may install triggers, which makes writers wait, so one that has failed is not repeated at once. */
const START_AGAIN_MS = 5000

type Check = Extract<CacheEvent, { type: 'check' }>

interface Settings {
  readonly maxLag: number
  readonly repeatAfter: number | undefined
}

/** Makes the option `changes` from a database's source. Each cache that gets it opens a source of its own. */
export function changesFrom(
  open: (internals: Internals, tables: readonly FollowedTable[]) => ChangeSource,
  settings: Settings,
): Changes {
  const follow = (internals: Internals, loaders: readonly BoundLoader[]): Follower => {
    const source = open(internals, followedTables(loaders.flatMap(({ tables }) => tables)))
    return new ChangeFollower(internals, source, loaders, settings)
  }
  return Object.freeze({ [FOLLOW]: follow }) as unknown as Changes
}

/**
 * Keeps one server in step with a database. A check reads what was committed since the last one, drops that from memory,
 * and starts to deliver it to the store. Until the first check has worked, nothing followed is cached.
 */
class ChangeFollower implements Follower {
  checkedAt = Infinity
  private cursor: unknown
  private isHealthy = true
  /** True if a request has begun without a check, because checks were failing, since the latest one was sent. */
  private wasPassed = false
  private isThorough = false
  private sentAt = -Infinity
  private startFailure: { readonly error: FreshloaderError; readonly at: number } | undefined
  private readonly checks = new SharedCall(afterTurn, () => this.internals.shutdown.track(this.run()))
  private readonly breaker: Breaker
  private readonly delivery: Delivery
  private readonly subjects: readonly string[]
  private faults: ReadonlySet<string> = new Set()

  constructor(
    private readonly internals: Internals,
    private readonly source: ChangeSource,
    private readonly loaders: readonly BoundLoader[],
    private readonly settings: Settings,
  ) {
    this.breaker = new Breaker(internals.clock)
    this.delivery = new Delivery(internals, source, loaders, settings.repeatAfter, (thrown) =>
      this.report(thrown),
    )
    this.subjects = loaders.map(({ subject }) => subject)
    internals.guard.suspend(this.subjects)
  }

  get isInStep(): boolean {
    return this.isHealthy && !this.delivery.isBehind
  }

  get delivering(): Promise<void> | undefined {
    return this.delivery.pending
  }

  horizon(maxStaleness: number | undefined, listener: Listener | undefined): number | Promise<number> {
    const { clock, guard } = this.internals
    const now = clock.now()
    // Nothing tells of a write to such a loader, so each request counts as later than the derived values under way.
    if (guard.suspended) guard.touch([], 'remote')
    if (this.startFailure) {
      if (now - this.startFailure.at >= START_AGAIN_MS) this.checkInBackground()
      this.wasPassed = true
      return -Infinity
    }
    const maxLag = Math.min(this.settings.maxLag, maxStaleness ?? Infinity)
    if (isWithin(maxLag, this.checkedAt, now)) {
      if (now - this.sentAt >= maxLag / 2) this.checkInBackground()
      return -Infinity
    }
    const inOutage = (): number => {
      const allowed = Math.max(maxLag, this.internals.settings.outageStaleness)
      return this.startFailure || isWithin(allowed, this.checkedAt, now) ? -Infinity : clock.now() - allowed
    }
    if (this.breaker.isClosed) return this.check(listener).then((ok) => (ok ? -Infinity : inOutage()))
    this.checkInBackground()
    this.wasPassed = true
    return inOutage()
  }

  async check(listener?: Listener): Promise<boolean> {
    const event = await this.checks.next()
    if (listener) this.internals.observers.tell(listener, event)
    return event.ok
  }

  async afterWrite(listener?: Listener): Promise<boolean> {
    return this.settle(!this.startFailure && this.breaker.isClosed && (await this.check(listener)))
  }

  async sync(): Promise<boolean> {
    this.isThorough = true
    const isChecked = await this.check()
    if (this.startFailure) throw this.startFailure.error
    return this.settle(isChecked)
  }

  /** Where it is not known what a write has changed, this server forgets all that it may have. */
  private async settle(isChecked: boolean): Promise<boolean> {
    const { coherence, guard } = this.internals
    const unknown = isChecked ? [...(guard.suspended ?? [])] : this.subjects
    if (unknown.length > 0) coherence.drop(unknown, 'local')
    return isChecked && this.delivery.last
  }

  private checkInBackground(): void {
    if (!this.checks.running) void this.check()
  }

  private async run(): Promise<Check> {
    const { clock, observers, shutdown } = this.internals
    const { source, breaker, cursor, isThorough } = this
    const sentAt = clock.now()
    if (shutdown.isClosed) return { type: 'check', ok: false, duration: 0, changes: 0 }
    this.sentAt = sentAt
    this.isThorough = false
    this.wasPassed = false
    let page: ChangePage<unknown> | undefined
    try {
      const read = (): Promise<ChangePage<unknown>> => source.read(cursor, isThorough)
      if (cursor === undefined) await source.start()
      page = await (isThorough || cursor === undefined ? breaker.watch(read) : breaker.run(read))
      await this.apply(page)
      this.checkedAt = sentAt
      this.startFailure = undefined
      // That request may have begun after a commit that this check is too early for, so the store waits for another.
      this.isHealthy = !this.wasPassed
      if (this.wasPassed) void this.check()
    } catch (thrown) {
      const error = this.report(thrown)
      if (cursor === undefined) this.startFailure = { error, at: clock.now() }
      else this.isHealthy = false
    }
    let changes = 0
    if (cursor !== undefined)
      for (const rows of page?.rows.values() ?? []) changes += rows === 'all' ? 1 : rows.length
    const event: Check = { type: 'check', ok: page !== undefined, duration: clock.now() - sentAt, changes }
    observers.emit(event)
    return event
  }

  private async apply(page: ChangePage<unknown>): Promise<void> {
    const { internals, loaders } = this
    const subjects = affected(internals, loaders, page)
    // This first, because it holds back the reads that could bring an old entry from the store.
    await this.delivery.keepUp(page.cursor, subjects)
    // As this server's own, so that running requests forget them too: one of them may have made the write.
    if (subjects.length > 0) internals.coherence.drop(subjects, 'local')
    if (this.cursor === undefined || page.faults.size + this.faults.size > 0) this.suspend(page.faults)
    this.cursor = page.cursor
  }

  private suspend(faults: ChangePage<unknown>['faults']): void {
    const { guard, observers } = this.internals
    const unfollowed = this.loaders.filter(({ tables }) => tables.some(({ table }) => faults.has(table)))
    guard.suspend(unfollowed.map(({ subject }) => subject))
    for (const [table, { code, message }] of faults) {
      if (this.faults.has(table)) continue
      observers.report(new FreshloaderError(code, `${message} Until then, its loaders are not cached.`))
    }
    this.faults = new Set(faults.keys())
  }

  private report(cause: unknown): FreshloaderError {
    const error =
      cause instanceof FreshloaderError
        ? cause
        : new FreshloaderError(
            'CHECK_FAILED',
            `The database could not be checked for changes: ${messageOf(cause)}`,
            { cause },
          )
    this.internals.observers.report(error)
    return error
  }
}
