import { chunks } from '../collections.js'
import { FreshloaderError, messageOf } from '../errors.js'
import { EVERYTHING, widen } from '../ids/subjects.js'
import type { Runtime } from '../runtime.js'
import { inTurns } from '../store/client/in-turns.js'
import { mergePerTick } from '../store/client/merge.js'
import { MAX_CALL_SIZE } from '../store/store.js'
import { backoffDelay, detached } from '../time.js'

const FIRST_RETRY_MS = 50
const LONGEST_RETRY_MS = 1000

/** A set of subjects with a bound. When full it widens its busiest loader, so that it never covers less. */
export class SubjectSet {
  private subjects = new Set<string>()

  constructor(private readonly limit: number) {}

  get size(): number {
    return this.subjects.size
  }

  add(subjects: Iterable<string>): void {
    for (const subject of subjects) {
      if (this.subjects.has(EVERYTHING) || this.subjects.has(widen(subject))) continue
      this.subjects.add(subject)
      if (this.subjects.size > this.limit) this.shrink()
    }
  }

  /** Removes and returns the oldest. */
  take(limit = Infinity): string[] {
    const taken: string[] = []
    for (const subject of this.subjects) {
      if (taken.length >= limit) break
      taken.push(subject)
      this.subjects.delete(subject)
    }
    return taken
  }

  private shrink(): void {
    const counts = new Map<string, number>()
    for (const subject of this.subjects) counts.set(widen(subject), (counts.get(widen(subject)) ?? 0) + 1)
    const [busiest, count] = [...counts].reduce((most, other) => (other[1] > most[1] ? other : most))
    const others = [...this.subjects].filter((subject) => widen(subject) !== busiest)
    this.subjects = new Set(count > 1 ? [busiest, ...others] : [EVERYTHING])
  }
}

/** Sends invalidations to the store, and keeps trying with those that fail. */
export class Outbox {
  private readonly backlog: SubjectSet
  private draining: Promise<void> | undefined
  private cancelRetry: (() => void) | undefined
  private failures = 0
  private lastFailure: unknown
  private closed = false

  constructor(
    private readonly runtime: Runtime,
    private readonly deliver: (subjects: readonly string[]) => Promise<void>,
    private readonly isResponsive: () => boolean,
  ) {
    this.backlog = new SubjectSet(runtime.settings.limits.maxUndelivered)
  }

  /** While true, the store may hold entries that this server knows to be stale. */
  get isBehind(): boolean {
    return this.backlog.size > 0 || this.draining !== undefined
  }

  /** Resolves with whether the store has them all. Never rejects. */
  async send(subjects: readonly string[]): Promise<boolean> {
    const parts = await inTurns(chunks(subjects, MAX_CALL_SIZE), (part) => this.sendPart(part))
    return parts.every(Boolean)
  }

  /** Retries now, rather than when the backoff ends. Never rejects. */
  drain(): Promise<void> {
    if (this.backlog.size > 0) this.draining ??= detached(() => this.retry())
    return this.draining ?? Promise.resolve()
  }

  /** Tries once more, and returns what is still undelivered. */
  async close(): Promise<string[]> {
    this.closed = true
    await this.draining
    await this.drain()
    return this.backlog.take()
  }

  private async sendPart(subjects: readonly string[]): Promise<boolean> {
    if (this.isBehind && !this.isResponsive() && !this.closed) {
      this.keep(subjects, this.lastFailure)
      void this.drain()
      return false
    }
    return this.sendMerged(subjects).then(
      () => true,
      () => false,
    )
  }

  private readonly sendMerged = mergePerTick<readonly string[], never>(
    MAX_CALL_SIZE,
    (part) => part.length,
    async (parts) => {
      const subjects = [...new Set(parts.flat())]
      try {
        await this.deliver(subjects)
      } catch (thrown) {
        this.keep(subjects, thrown)
        throw thrown
      }
      return []
    },
  )

  private async retry(): Promise<void> {
    this.cancelRetry?.()
    this.cancelRetry = undefined
    while (this.backlog.size > 0) {
      // Taken out first: if the same subject fails again meanwhile, that is a newer write, and is sent again.
      const subjects = this.backlog.take(MAX_CALL_SIZE)
      try {
        await this.deliver(subjects)
        this.failures = 0
      } catch (thrown) {
        this.failures++
        this.keep(subjects, thrown)
        break
      }
    }
    this.draining = undefined
  }

  private keep(subjects: readonly string[], cause: unknown): void {
    this.backlog.add(subjects)
    this.lastFailure = cause
    if (!this.closed) {
      const delay = backoffDelay(this.failures + 1, FIRST_RETRY_MS, LONGEST_RETRY_MS)
      const retry = (): void => {
        this.cancelRetry = undefined
        void this.drain()
      }
      this.cancelRetry ??= this.runtime.clock.schedule(retry, delay, 'background')
    }
    const outlook = this.closed
      ? 'The cache is closed, so it is not retried; until the entry expires'
      : 'It applies on this server and is being retried; until it lands'
    const message =
      `An invalidation has not reached the store: ${messageOf(cause)}. ${outlook}, ` +
      'other servers may answer with the old value.'
    this.runtime.observers.report(new FreshloaderError('UNDELIVERED', message, { cause }))
  }
}
