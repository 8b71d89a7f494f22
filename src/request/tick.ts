import type { Ask, Batch } from '../read/batch.js'
import type { Known } from '../read/observer.js'
import { Template } from '../values/template.js'
import type { Memo } from './memo.js'

const resolved = Promise.resolve()

/** Gathers the calls that one loader gets in one tick. Their promises are released together, once its batch is read. */
export class Tick {
  private readonly asks: Ask[] = []
  private readonly calls: Known[] = []
  private readonly answered: Promise<void>
  private released = 0
  private nextAsk = 0

  /** `onEnd` reads the batch. It is called when `batchScheduleFn` says so or, as in DataLoader, after promise jobs. */
  constructor(
    readonly batch: Batch,
    private readonly memo: Memo,
    onEnd: (batch: Batch, asks: readonly Ask[]) => Promise<void> | undefined,
  ) {
    let finish: ((read: Promise<void> | undefined) => void) | undefined
    const end = (): void => {
      const resolve = finish
      finish = undefined
      resolve?.(onEnd(batch, this.asks))
    }
    const { batchScheduleFn } = batch.variant.loader
    // A schedule that calls back at once would find the batch still empty.
    if (batchScheduleFn) batchScheduleFn(() => (this.calls.length > 0 ? end() : queueMicrotask(end)))
    else void resolved.then(() => process.nextTick(end))
    this.answered = new Promise((resolve) => {
      finish = resolve
    })
    batch.request.openBatches++
  }

  get isReleased(): boolean {
    return this.released > 0
  }

  add(ask: Ask): Promise<unknown> {
    this.asks.push(ask)
    ask.promise = this.promiseOf(ask)
    return ask.promise
  }

  promiseOf(known: Known): Promise<unknown> {
    this.calls.push(known)
    const promise = this.answered.then(this.release)
    // It repeats an earlier call that may yet fail.
    return known.value === undefined && known.promise ? handled(promise) : promise
  }

  /** The handlers of a promise run in order, so one function can give each call its own result. */
  private readonly release = (): unknown => {
    if (this.released === 0) this.batch.request.openBatches--
    const known = this.calls[this.released++] as Known
    const ask = this.asks[this.nextAsk]
    if (known !== ask) return resultOf(known)
    this.nextAsk++
    if (ask.cached) {
      const { value } = ask.cached
      // Building it may throw.
      if (value instanceof Template) handled(ask.promise as Promise<unknown>)
      ask.value = value instanceof Template ? this.memo.own(value) : value
      return ask.value
    }
    ask.isForgotten = ask.failure?.of !== 'id'
    handled(ask.promise as Promise<unknown>)
    throw ask.failure?.reason
  }
}

export function resultOf(known: Known): unknown {
  return known.value !== undefined ? known.value : known.promise
}

/** A later call that throws at once can leave a promise with nobody to await it. Its failure must not end the process. */
export function handled(promise: Promise<unknown>): Promise<unknown> {
  promise.catch(() => {})
  return promise
}
