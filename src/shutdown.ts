import { keepIn } from './collections.js'
import { closedError } from './errors.js'
import type { Observers } from './observe/observers.js'
import { type Clock, detached, nextTurn } from './time.js'

/** Work begets work: a read starts a fill, and a merged invalidation its repeat. Steady traffic never runs out. */
const SETTLE_ROUNDS = 3

/** Knows whether the cache is open, and what closing it has to stop or wait for. */
export class Shutdown {
  isClosed = false
  private readonly pending = new Set<Promise<unknown>>()
  private readonly underWay = new Set<Promise<unknown>>()
  private readonly stops = new Set<() => unknown>()

  constructor(
    private readonly clock: Clock,
    private readonly observers: Observers,
  ) {}

  assertOpen(loader?: string): void {
    if (this.isClosed) throw closedError(loader)
  }

  /** Makes `close` wait for work, which must have a deadline of its own. A rejection is the caller's to handle. */
  track<Result>(work: Promise<Result>): Promise<Result> {
    return keepIn(this.pending, work)
  }

  /** Makes only `settle` wait for work, because `close` ends it or has no need of it. */
  note<Result>(work: Promise<Result>): Promise<Result> {
    return keepIn(this.underWay, work)
  }

  /** Waits for the work that has begun, and for what that starts. */
  async settle(): Promise<void> {
    for (let round = 0; round < SETTLE_ROUNDS; round++) {
      // Lets the calls of this tick leave.
      await nextTurn()
      if (this.pending.size + this.underWay.size === 0) return
      await Promise.allSettled([...this.pending, ...this.underWay])
    }
  }

  /** Has `close` call `stop` and wait for it. Returns a function that takes that back. */
  onClose(stop: () => unknown): () => void {
    this.stops.add(stop)
    return () => this.stops.delete(stop)
  }

  /** Starts a timer in the background, which `close` cancels, and so does the returned function. */
  schedule(work: () => void, ms: number): () => void {
    const fire = (): void => {
      this.stops.delete(cancel)
      work()
    }
    const cancel = detached(() => this.clock.schedule(fire, ms, 'background'))
    this.stops.add(cancel)
    return () => this.stops.delete(cancel) && cancel()
  }

  async close(): Promise<void> {
    this.isClosed = true
    for (const stop of this.stops) {
      this.track((async () => stop())()).catch((thrown) =>
        this.observers.reportThrown('Stopping a task', thrown),
      )
    }
    this.stops.clear()
    while (this.pending.size > 0) await Promise.allSettled(this.pending)
  }
}
