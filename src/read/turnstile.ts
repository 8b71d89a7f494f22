import { afterTurn } from '../time.js'

/** Each takes some tens of microseconds to start. */
const BATCHES_PER_TURN = 250

/** Spreads a flood of batches, such as one request's thousands of variants, over turns of the event loop, in order. */
export class Turnstile {
  private passed = 0
  private readonly waiting: (() => void)[] = []

  /** Gives nothing if the batch may start now. */
  wait(): Promise<void> | undefined {
    if (this.passed === 0) afterTurn(this.open)
    if (this.passed++ < BATCHES_PER_TURN) return undefined
    return new Promise((resolve) => this.waiting.push(resolve))
  }

  private readonly open = (): void => {
    const next = this.waiting.splice(0, BATCHES_PER_TURN)
    this.passed = next.length
    if (next.length > 0) afterTurn(this.open)
    for (const resolve of next) resolve()
  }
}
