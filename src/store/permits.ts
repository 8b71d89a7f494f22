// The part of `catchUp: 'push'` that the built-in stores share. It travels inside the calls and results of `Store`,
// so that middleware needs to know nothing of it. A store that ignores it grants no permit, which is safe.
import type { Clock } from '../time.js'
import { noteAnswered } from './client/steps.js'
import type { LogPage, LogRecord } from './store.js'

/** How long a permit lasts in the store. It is part of the Redis format: no permit may ever last longer. */
export const TERM_MS = 500

/** The third argument of a `catchUp` that asks for a permit. A name is never used again after its release. */
export interface Holder {
  /** Unique, and tells an operator which server it is. It changes after a permit has run out. */
  readonly name: string
}

/** While it lasts, every writer waits until its holder has applied the record. */
export interface Permit {
  /**
   * Acknowledges that the log is applied up to the cursor, and waits for a while for what follows. The status is
   * `partial` if the rest needs a catch-up.
   */
  follow(cursor: unknown): Promise<PushPage>
  /** Tells writers not to wait, and ends `follow`. Never rejects. */
  release(): Promise<void>
}

export interface PushPage extends LogPage {
  /** Granted only with a page that reaches the head of the log. Absent if the store knows nothing of permits. */
  readonly permit?: Permit | 'refused'
  /** True if a record came from a release whose writers do not wait. */
  readonly hasUnmarked?: boolean
}

export interface PushRecord extends LogRecord {
  /** Also waits for holders that the store may have lost track of. */
  readonly waitsForUnlisted?: boolean
  /** The writer's own permit. Its server has applied the record already, and is not waited for. */
  readonly ownHolder?: string | undefined
}

/** What `invalidate` resolves with if it had to wait. */
export interface Waited {
  readonly duration: number
  /** The last holder to acknowledge, or one whose permit ran out instead. None if the list of permits was lost. */
  readonly slowest: string | undefined
  readonly expired: boolean
}

/** A writer's wait, until each permit that was live when its record was appended is acknowledged or has run out. */
export class PermitWait {
  readonly done: Promise<Waited | undefined>
  /** By holder, the time at which its permit runs out. A renewal does not move it, because it returns the record. */
  readonly pending = new Map<string, number>()
  private readonly start: number
  private readonly unlistedUntil: number
  private finish: (waited: Waited | undefined) => void = () => {}
  private cancel: (() => void) | undefined

  /** Times are milliseconds from now. `unlistedFor` is how long a permit that is missing from the list could last. */
  constructor(
    private readonly clock: Clock,
    record: PushRecord,
    live: Iterable<readonly [name: string, left: number]>,
    unlistedFor: number,
  ) {
    this.start = clock.now()
    this.unlistedUntil = this.start + (record.waitsForUnlisted ? Math.min(unlistedFor, TERM_MS) : 0)
    for (const [name, left] of live) {
      if (name !== record.ownHolder) this.pending.set(name, this.start + Math.min(left, TERM_MS))
    }
    this.done = new Promise((resolve) => {
      this.finish = resolve
    })
    if (this.pending.size === 0 && this.unlistedUntil <= this.start) this.finish(undefined)
    else {
      noteAnswered(record)
      this.endAt(undefined)
    }
  }

  acknowledge(names: readonly string[]): void {
    const last = names.filter((name) => this.pending.delete(name)).at(-1)
    if (last !== undefined) this.endAt(last)
  }

  private endAt(lastToAcknowledge: string | undefined): void {
    this.cancel?.()
    const end = (): void => {
      const [expired] = this.pending.keys()
      const slowest = expired ?? (this.unlistedUntil > now ? undefined : lastToAcknowledge)
      this.pending.clear()
      this.finish({ duration: this.clock.now() - this.start, slowest, expired: expired !== undefined })
    }
    const now = this.clock.now()
    const left = Math.max(this.unlistedUntil, ...this.pending.values()) - now
    if (left > 0) this.cancel = this.clock.schedule(end, Math.ceil(left), 'awaited')
    else end()
  }
}
