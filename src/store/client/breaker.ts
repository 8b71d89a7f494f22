import { messageOf } from '../../errors.js'
import type { Clock } from '../../time.js'
import { StoreTimeout } from './deadline.js'

// Two timeouts in a row open the breaker, or five errors, which cost their callers less.
const TIMEOUT_STRIKES = 3
const STRIKES_TO_OPEN = 5
const COOL_DOWN_MS = 1000

/** Refuses calls to a store that keeps failing. After each cool-down it lets one through as a probe. */
export class Breaker {
  private strikes = 0
  private lastFailure: unknown
  private state: 'closed' | 'open' | 'half-open' = 'closed'
  private hasProbed = false
  private cancelCoolDown: (() => void) | undefined

  constructor(private readonly clock: Clock) {}

  get isClosed(): boolean {
    return this.state === 'closed'
  }

  run<Result>(call: () => Promise<Result>): Promise<Result> {
    if (this.state === 'open') {
      const cause = this.lastFailure
      return Promise.reject(new Error(`calls are paused after ${messageOf(cause)}`, { cause }))
    }
    if (this.state === 'half-open') this.state = 'open'
    return this.watch(call)
  }

  /** Makes the call whatever the state, and learns from how it ends. */
  async watch<Result>(call: () => Promise<Result>): Promise<Result> {
    try {
      const result = await call()
      this.reset()
      return result
    } catch (thrown) {
      this.strike(thrown)
      throw thrown
    }
  }

  /** Ends the first cool-down early. Only the first, or a store that is always late would be waited for always. */
  probeSoon(): void {
    if (this.state === 'open' && !this.hasProbed) this.halfOpen()
  }

  reset(): void {
    this.strikes = 0
    this.hasProbed = false
    this.state = 'closed'
    this.cancelCoolDown?.()
    this.cancelCoolDown = undefined
  }

  private strike(thrown: unknown): void {
    this.lastFailure = thrown
    this.strikes += thrown instanceof StoreTimeout ? TIMEOUT_STRIKES : 1
    if (this.strikes < STRIKES_TO_OPEN || this.cancelCoolDown) return
    this.state = 'open'
    this.cancelCoolDown = this.clock.schedule(() => this.halfOpen(), COOL_DOWN_MS, 'background')
  }

  private halfOpen(): void {
    this.state = 'half-open'
    this.hasProbed = true
    this.cancelCoolDown?.()
    this.cancelCoolDown = undefined
  }
}
