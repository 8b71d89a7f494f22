import type { Clock } from 'freshloader'

/** Lets everything run that waits only on promises, ticks and the turns that a catch-up takes. */
export async function flush(): Promise<void> {
  for (let turn = 0; turn < 3; turn++) await new Promise((resolve) => setImmediate(resolve))
}

/** A clock that moves only when a test moves it. */
export class ManualClock implements Clock {
  private readonly timers = new Set<{ at: number; callback: () => void }>()

  constructor(private time = 1_000_000) {}

  get pendingTimers(): number {
    return this.timers.size
  }

  now(): number {
    return this.time
  }

  schedule(callback: () => void, ms: number): () => void {
    const timer = { at: this.time + ms, callback }
    this.timers.add(timer)
    return () => this.timers.delete(timer)
  }

  /** Fires the timers that fall due, in order, and flushes after each. */
  async advance(ms: number): Promise<void> {
    const end = this.time + ms
    for (;;) {
      await flush()
      const [next] = [...this.timers].filter((timer) => timer.at <= end).sort((a, b) => a.at - b.at)
      if (!next) break
      this.timers.delete(next)
      this.time = Math.max(this.time, next.at)
      next.callback()
    }
    this.time = end
  }
}
