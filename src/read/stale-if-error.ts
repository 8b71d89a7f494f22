import { fillsMemory } from '../definition/read-mode.js'
import type { Variant } from '../definition/variant.js'
import { type Failure, FreshloaderError, messageOf } from '../errors.js'
import type { Cached } from '../memory/entry.js'
import type { Runtime } from '../runtime.js'
import { backoffDelay } from '../time.js'
import type { Ask } from './batch.js'
import type { PendingRead } from './pending-read.js'
import { RecentNotes } from './recent-notes.js'

const FIRST_REST_MS = 1000
const LONGEST_REST_MS = 30_000

/**
 * Keeps a cached value in use when the source fails or is slow. An entry whose fetch has failed then rests: the
 * source is not asked for it for a while, as long as there is a value to serve.
 */
export class StaleIfError {
  private readonly failing = new RecentNotes<{ failure: Failure; count: number; until: number }>()
  private readonly reported = new WeakSet<Failure>()

  constructor(private readonly runtime: Runtime) {}

  /** Notes memory's stale values for a new read, and serves them after `slowAfter`. Returns what ends that wait. */
  watch(read: PendingRead, asks: readonly Ask[]): (() => void) | undefined {
    const { variant, mode, urgency } = read.batch
    const { loader } = variant
    if (!loader.staleIfError && mode !== 'source-first') return undefined
    read.expiredValues = new Map()
    for (const { key } of fillsMemory(loader, mode) ? asks : []) {
      const entry = loader.table.find(key, variant.key)
      if (entry) read.expiredValues.set(key, entry)
    }
    const onSlow = (): void => {
      read.isSlow = true
      for (const waiter of asks.flatMap((ask) => read.waitersOf(ask)))
        if (!waiter.from) this.serve(read, waiter)
    }
    const slowAfter = loader.staleIfError?.slowAfter
    return slowAfter === undefined ? undefined : this.runtime.clock.schedule(onSlow, slowAfter, urgency)
  }

  /** Answers with a stale value, because of a failure or else of slowness. Returns whether there was one. */
  serve(read: PendingRead, ask: Ask, failure?: Failure): boolean {
    const now = this.runtime.clock.now()
    const value = expiredValueFor(read, ask, now)
    if (!value) return false
    const expiredFor = Math.max(0, now - value.freshUntil)
    const why = failure ? { reason: 'error' as const, error: failure.reason } : { reason: 'slow' as const }
    ask.failure = failure
    ask.answer('stale', value, { ...why, expiredFor })
    return true
  }

  /** Returns whether a request got the failure. */
  serveOrFail(read: PendingRead, ask: Ask, failure: Failure): boolean {
    if (this.serve(read, ask, failure)) return false
    ask.fail(failure)
    return ask.batch.urgency === 'awaited'
  }

  /** Answers the waiters of one ID whose fetch has failed. A failure that no request gets is reported. */
  onFetchFailed(read: PendingRead, waiters: readonly Ask[], failure: Failure): void {
    const { observers, shutdown } = this.runtime
    const isSeen = waiters.filter((waiter) => this.serveOrFail(read, waiter, failure)).length > 0
    if (isSeen || waiters.length === 0 || shutdown.isClosed || this.reported.has(failure)) return
    this.reported.add(failure)
    const message = `The source failed, and a cached value stays in use: ${messageOf(failure.reason)}`
    const loader = read.batch.variant.loader.name
    observers.report(new FreshloaderError('FETCH_FAILED', message, { loader, cause: failure.reason }))
  }

  /** Lets the entry rest, for longer with each failure in a row. */
  noteFailure(variant: Variant, key: string, failure: Failure): void {
    const count = (this.failing.get(variant, key)?.count ?? 0) + 1
    const until = this.runtime.clock.now() + backoffDelay(count, FIRST_REST_MS, LONGEST_REST_MS)
    this.failing.set(variant, key, { failure, count, until })
  }

  noteSuccess(variant: Variant, key: string): void {
    this.failing.delete(variant, key)
  }

  /** The entry's latest failure, if no fetch has succeeded since, and until when it rests. */
  lastFailure(
    variant: Variant,
    key: string,
  ): { readonly failure: Failure; readonly until: number } | undefined {
    return this.failing.get(variant, key)
  }

  /** The asks that rest and have a stale value for every waiter, each with the failure that it rests after. */
  restingAmong(read: PendingRead, asks: readonly Ask[]): Map<Ask, Failure> | undefined {
    const { variant } = read.batch
    if (!variant.loader.staleIfError) return undefined
    const now = this.runtime.clock.now()
    const resting = new Map<Ask, Failure>()
    for (const ask of asks) {
      const last = this.lastFailure(variant, ask.key)
      if (!last || now >= last.until) continue
      if (read.waitersOf(ask).every((waiter) => expiredValueFor(read, waiter, now)))
        resting.set(ask, last.failure)
    }
    return resting
  }
}

/** An expired value may be served, but never an invalidated one. */
function expiredValueFor(read: PendingRead, { key, batch }: Ask, now: number): Cached | undefined {
  const value = read.expiredValues?.get(key)
  if (!value || now >= value.keepUntil || !batch.request.canUse(value)) return undefined
  return read.isOvertaken(key, value.dependencies) ? undefined : value
}
