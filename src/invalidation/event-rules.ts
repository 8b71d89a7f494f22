import { setImmediate as nextTurn } from 'node:timers/promises'
import { FreshloaderError } from '../errors.js'
import type { FollowParts } from './follow-events.js'
import { SubjectSet } from './outbox.js'
import { cover } from './rule-targets.js'

const MAX_SUBJECTS = 10_000
const RULES_BEFORE_WAITING = 100
const MAX_RUNNING_RULES = 10_000

/** Turns events into invalidations. One is in flight at a time; what comes meanwhile is merged into the next. */
export class EventRules {
  private readonly waiting = new SubjectSet(MAX_SUBJECTS)
  private readonly toRepeat = new SubjectSet(MAX_SUBJECTS)
  private repeating: { subjects: readonly string[]; cancel(): void } | undefined
  private flushed = false
  private sending: Promise<void> | undefined
  private readonly running = new Set<Promise<unknown>>()

  /** `fed` covers whatever an event could have meant. */
  constructor(
    private readonly parts: Pick<FollowParts, 'clock' | 'events' | 'targets' | 'invalidate'>,
    private readonly rule: (event: unknown) => unknown,
    private readonly fed: readonly string[],
    private readonly repeatAfter: number | undefined,
  ) {}

  /** True while an asynchronous rule has not answered. */
  get isBusy(): boolean {
    return this.running.size > 0
  }

  /** Resolves once the rules that are running have answered. */
  answered(): Promise<unknown> {
    return Promise.all(this.running)
  }

  /** True while a repeat is waiting for its time. */
  get isRepeating(): boolean {
    return this.repeating !== undefined
  }

  /** Returns a promise when many rules are running. Never throws or rejects. */
  apply(event: unknown): Promise<unknown> | undefined {
    try {
      if (this.running.size >= MAX_RUNNING_RULES) {
        const message = `${MAX_RUNNING_RULES} calls of an invalidateOn rule are unfinished, so the loaders that it feeds were invalidated whole. Make the rule faster.`
        throw new FreshloaderError('LIMIT_EXCEEDED', message)
      }
      const changed = this.rule(event)
      if (typeof Object(changed).then === 'function') return this.await(changed)
      this.accept(changed)
    } catch (thrown) {
      this.failed(thrown)
    }
    return undefined
  }

  /** Resolves once all that has been gathered so far has been sent. */
  invalidateFed(): Promise<void> {
    return this.send(this.fed)
  }

  /** Sends what is left, for the last time. Repeats go early, which is better than never. */
  flush(): Promise<void> {
    this.flushed = true
    this.repeating?.cancel()
    return this.enqueue([...(this.repeating?.subjects ?? []), ...this.toRepeat.take()])
  }

  private await(changed: unknown): Promise<unknown> | undefined {
    const finished: Promise<unknown> = Promise.resolve(changed)
      .then((targets) => this.accept(targets))
      .catch((thrown) => this.failed(thrown))
      .finally(() => this.running.delete(finished))
    this.running.add(finished)
    return this.running.size >= RULES_BEFORE_WAITING ? finished : undefined
  }

  private accept(changed: unknown): void {
    const { targets, lost, error } = cover(this.parts.targets, changed, 'refuse')
    void this.send(this.parts.targets.parse(targets, 'refuse').subjects)
    if (lost) void this.invalidateFed()
    if (error) this.parts.events.reportThrown('A target of an invalidateOn rule', error)
  }

  private failed(thrown: unknown): void {
    void this.invalidateFed()
    this.parts.events.reportThrown('The rule of invalidateOn', thrown)
  }

  private send(subjects: readonly string[]): Promise<void> {
    if (this.repeatAfter !== undefined && !this.flushed) {
      this.toRepeat.add(subjects)
      this.repeatLater(this.repeatAfter)
    }
    return this.enqueue(subjects)
  }

  /** One timer serves all events, so memory stays bounded and a repeat comes after one to two delays. */
  private repeatLater(delay: number): void {
    if (this.repeating || this.toRepeat.size === 0) return
    const subjects = this.toRepeat.take()
    const fire = (): void => {
      this.repeating = undefined
      void this.enqueue(subjects)
      this.repeatLater(delay)
    }
    this.repeating = { subjects, cancel: this.parts.clock.schedule(fire, delay, 'awaited') }
  }

  private enqueue(subjects: readonly string[]): Promise<void> {
    this.waiting.add(subjects)
    this.sending ??= this.drain()
    return this.sending
  }

  private async drain(): Promise<void> {
    // Lets the events that have already arrived join the first round trip.
    await nextTurn()
    while (this.waiting.size > 0) await this.parts.invalidate(this.waiting.take())
    this.sending = undefined
  }
}
