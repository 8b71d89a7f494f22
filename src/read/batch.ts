import type { ReadMode } from '../definition/read-mode.js'
import type { StaleInfo } from '../definition/request-types.js'
import type { Item, Variant } from '../definition/variant.js'
import type { Failure } from '../errors.js'
import type { Checkpoint } from '../invalidation/guard.js'
import type { Cached } from '../memory/entry.js'
import type { Answered } from '../observe/observers.js'
import type { StoreSlot } from '../store/store.js'
import type { RequestState } from './request-state.js'

/** The asks that one request makes of one variant in one tick, or those of one refresh. It counts their answers. */
export class Batch {
  /** The guard's position when the batch left. Its answers must reflect every invalidation up to there. */
  position = 0
  /** How many of its asks joined another batch's read. */
  joined = 0
  fetchesStarted = 0
  /** Once true, its answers are final. */
  isDone = false
  private waiting = 0
  private resume: (() => void) | undefined

  constructor(
    readonly variant: Variant,
    readonly request: RequestState,
    /** Nobody waits for a batch in the background, and its timers do not keep the process alive. */
    readonly urgency: 'awaited' | 'background' = 'awaited',
    readonly mode: ReadMode = request.mode,
  ) {}

  /** Resolves once this many asks have come back. */
  expect(asks: number): Promise<void> {
    this.waiting = asks
    return new Promise((resolve) => {
      this.resume = resolve
    })
  }

  countBack(): void {
    if (--this.waiting === 0) this.resume?.()
  }
}

/** One ID that memory could not answer at once, and later its answer. */
export class Ask implements Item {
  /** Where the answer came from. Undefined until there is one. */
  from: keyof Answered | undefined = undefined
  cached: Cached | undefined = undefined
  /** Also the failure that a stale value stands in for. */
  failure: Failure | undefined = undefined
  stale: StaleInfo | undefined = undefined
  /** What the store said, if it had no fresh entry and gave a ticket. */
  slot: StoreSlot | undefined = undefined
  /** The other forms of the ID that are known to be missing. */
  missingIdTypes = 0
  /** What the request's caller holds, and its value once it has been released. A missing ID is `null`. */
  promise: Promise<unknown> | undefined = undefined
  value: unknown = undefined
  /** Set when its whole fetch has failed, so that the request's next call asks again. */
  isForgotten = false
  /** Set when it must not join another read again. */
  mustNotJoin = false

  constructor(
    readonly id: unknown,
    readonly key: string,
    readonly batch: Batch,
    /** For the request's memo, which forgets what this server invalidates afterwards. */
    readonly checkpoint?: Checkpoint,
  ) {}

  /** While the batch waits for other asks, a better answer may still replace a stale value or a failure. */
  answer(from: keyof Answered, cached: Cached | undefined, stale?: StaleInfo): void {
    if (this.batch.isDone) return
    if (this.from === undefined) this.batch.countBack()
    this.from = from
    this.cached = cached
    this.stale = stale
  }

  fail(failure: Failure): void {
    this.failure = failure
    this.answer('failed', undefined)
  }

  /** Comes back without an answer, so that the batch reads it again. */
  sendBack(): void {
    if (this.from === undefined) this.batch.countBack()
  }
}
