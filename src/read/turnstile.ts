import { chunks } from '../collections.js'
import type { StoreClient } from '../store/client/client.js'
import { AT_ONCE } from '../store/client/in-turns.js'
import { afterTurn, nextTurn } from '../time.js'

/** Each takes some tens of microseconds to start. */
const BATCHES_PER_TURN = 250

/**
 * Spreads a flood of batches, such as one request's thousands of variants, over turns of the event loop. Batches that
 * come in a later turn do not queue behind it.
 */
export class Turnstile {
  private passed = 0
  private readonly waiting: (() => void)[] = []

  constructor(private readonly store: StoreClient) {}

  /** Gives nothing if the batch may start now. */
  wait(): Promise<void> | undefined {
    if (this.passed === 0) afterTurn(this.endTurn)
    if (this.passed++ < BATCHES_PER_TURN) return undefined
    return new Promise((resolve) => this.waiting.push(resolve))
  }

  private readonly endTurn = (): void => {
    this.passed = 0
    if (this.waiting.length > 0) void this.release(this.waiting.splice(0))
  }

  private async release(flood: readonly (() => void)[]): Promise<void> {
    let waves = 1
    let storeAnswers = true
    for (const wave of chunks(flood, BATCHES_PER_TURN)) {
      // The client limits only the calls of one tick, so waves would pile up at a slow store. After a failure they go
      // on regardless, or they would each wait out the deadline of a store that hangs.
      if (waves++ % AT_ONCE === 0 && storeAnswers) storeAnswers = await this.store.readsUnderWay()
      for (const start of wave) start()
      await nextTurn()
    }
  }
}
