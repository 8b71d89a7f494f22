import type { Events } from './events.js'

/** Sums a loader's memory hits over a tick: an event for each would cost more than the hit. */
export class HitTally {
  private count = 0

  constructor(
    private readonly loader: string,
    private readonly events: Events,
  ) {}

  add(): void {
    if (this.count++ === 0) process.nextTick(this.flush)
  }

  readonly flush = (): void => {
    const { loader, count } = this
    this.count = 0
    if (count > 0) this.events.emit({ type: 'hit', loader, level: 'memory', count })
  }
}
