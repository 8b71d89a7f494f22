import { afterTick } from '../time.js'
import type { Observers } from './observers.js'

/** Sums a cache's memory hits over a tick: an event for each would cost more than the hit. */
export class HitTallies {
  private counting: HitTally[] = []
  private ticks = 0
  private isOpen = false

  constructor(private readonly observers: Observers) {}

  /** A number above 0 that stays the same until the tick ends. */
  tickNumber(): number {
    if (!this.isOpen) {
      this.isOpen = true
      this.ticks++
      afterTick(this.flush)
    }
    return this.ticks
  }

  include(tally: HitTally): void {
    this.counting.push(tally)
    this.tickNumber()
  }

  readonly flush = (): void => {
    const { counting } = this
    this.counting = []
    this.isOpen = false
    for (const tally of counting) {
      const { loader, count } = tally
      tally.count = 0
      this.observers.emit({ type: 'hit', loader, level: 'memory', count })
    }
  }
}

/** One loader's share. */
export class HitTally {
  count = 0

  constructor(
    readonly loader: string,
    readonly all: HitTallies,
  ) {}

  add(): void {
    if (this.count++ === 0) this.all.include(this)
  }
}
