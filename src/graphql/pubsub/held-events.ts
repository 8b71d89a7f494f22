import { AsyncLocalStorage } from 'node:async_hooks'
import { type Internals, stateOn } from '../../cache/internals.js'
import { FreshloaderError } from '../../errors.js'

/** Short, because a resolver may publish its progress, or wait for an answer to its own event. */
const RESOLVER_MS = 100
const TOO_LONG =
  `A resolver was still running ${RESOLVER_MS} ms after it published, so its events went out before its invalidation, and ` +
  'may show old values. Publish last in the resolver, and send progress events through the engine itself.'

/** Keeps back the events of one mutation field until its invalidation is done. */
class Hold {
  isOver = false
  /** Resolves when the engine has been given the last event so far. */
  last: Promise<void> | undefined
  private hasReturned = false
  private cancelLimit: (() => void) | undefined
  private open = (): void => {}
  private readonly opened = new Promise<void>((resolve) => {
    this.open = resolve
  })

  constructor(private readonly internals: Internals) {}

  /** Adds an event. It may go out at `turn`, and then calls `pass` to let the next one follow. */
  add(): { turn: Promise<void>; pass: () => void } {
    if (!this.last && !this.hasReturned)
      this.cancelLimit = this.internals.clock.schedule(this.giveUp, RESOLVER_MS, 'awaited')
    const turn = this.last ?? this.opened
    let pass = (): void => {}
    this.last = new Promise((resolve) => {
      pass = resolve
    })
    return { turn, pass }
  }

  /** What is left of the mutation has deadlines of its own. */
  noteReturn(): void {
    this.hasReturned = true
    this.cancelLimit?.()
  }

  release(): void {
    this.isOver = true
    this.open()
  }

  private readonly giveUp = (): void => {
    this.internals.observers.reportOnce(new FreshloaderError('CALLBACK_FAILED', TOO_LONG))
    this.release()
  }
}

/** The mutation's side of a hold. It runs its resolver in `run`, and calls `end` after its invalidation. */
interface Holding {
  run(resolve: () => unknown): unknown
  end(): Promise<void>
}

const NAME = 'held events'

/** Tells `publish`, which has no context, which mutation called it. Only a cache with an `invalidatingPubSub` has one. */
export class HeldEvents {
  private readonly storage = new AsyncLocalStorage<Hold>()
  private readonly running = new Set<Hold>()

  private constructor(private readonly internals: Internals) {}

  static of(internals: Internals): HeldEvents {
    return stateOn(internals, NAME, () => new HeldEvents(internals))
  }

  static ifUsed(internals: Internals): HeldEvents | undefined {
    return internals.adapterState.get(NAME) as HeldEvents | undefined
  }

  get current(): Hold | undefined {
    const hold = this.storage.getStore()
    return hold?.isOver ? undefined : hold
  }

  /** Gives nothing inside another mutation, whose hold then serves both. */
  begin(): Holding | undefined {
    if (this.current) return undefined
    const hold = new Hold(this.internals)
    this.running.add(hold)
    const run = async (resolve: () => unknown): Promise<unknown> => {
      try {
        return await this.storage.run(hold, resolve)
      } finally {
        hold.noteReturn()
      }
    }
    return { run, end: () => this.end(hold) }
  }

  /** Resolves when the engine has the events, or at once if they may be in line behind another mutation's. */
  private async end(hold: Hold): Promise<void> {
    hold.release()
    this.running.delete(hold)
    // Before Node 24, a storage that is in use slows every promise of the process.
    if (this.running.size === 0) this.storage.disable()
    if (hold.last && ![...this.running].some((other) => other.last && !other.isOver)) await hold.last
  }
}
