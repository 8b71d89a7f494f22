import { setImmediate as nextTurn } from 'node:timers/promises'
import { isThenable } from '../collections.js'
import { FreshloaderError } from '../errors.js'
import { EVERYTHING } from '../ids/subjects.js'
import { SubjectSet } from '../invalidation/outbox.js'
import { blame, overdue, settlesInTime } from '../invalidation/rules.js'
import type { Sender } from '../invalidation/sender.js'
import type { TargetParser } from '../invalidation/targets.js'
import type { Runtime } from '../runtime.js'
import { Shutdown } from '../shutdown.js'

const MAX_SUBJECTS = 10_000
const EVENTS_BEFORE_WAITING = 100
const MAX_UNFINISHED_EVENTS = 10_000

const RULE = 'The rule of invalidateOn'
const AFTER = 'The "after" option of invalidateOn'

export interface RuleSettings {
  readonly rule: (event: unknown) => unknown
  readonly after: ((event: unknown) => unknown) | undefined
  /** Covers whatever an event could have meant. */
  readonly fed: readonly string[]
  readonly repeatAfter: number | undefined
}

/** Turns events into invalidations. One is in flight at a time; what comes meanwhile is merged into the next. */
export class EventRules {
  private readonly waiting = new SubjectSet(MAX_SUBJECTS)
  /** Closes when the following ends, which sends its repeats early. */
  private readonly ending: Shutdown
  /** The round trip that has not yet left, and the latest one, which may be the same. */
  private nextRound: Promise<void> | undefined
  private lastRound: Promise<void> | undefined
  private lastAfter: Promise<unknown> | undefined
  /** Events that are held in memory, for an asynchronous rule or for `after`. */
  private readonly unfinished = new Set<Promise<unknown>>()
  private runningRules = 0
  /** Widened subjects that have not yet been delivered, each with its latest call. `flush` cannot wait for them. */
  private readonly widening = new Map<string, Promise<unknown>>()

  constructor(
    private readonly runtime: Runtime,
    private readonly targets: TargetParser,
    private readonly sender: Sender,
    readonly settings: RuleSettings,
  ) {
    this.ending = new Shutdown(runtime.clock, runtime.observers)
  }

  /** True while an asynchronous rule has not answered. */
  get isBusy(): boolean {
    return this.runningRules > 0
  }

  /** Resolves once the events so far have been through their rule and `after`. */
  answered(): Promise<unknown> {
    return Promise.all(this.unfinished)
  }

  /** Resolves once all that the events so far have changed has been sent. */
  async settled(): Promise<void> {
    await this.answered()
    await Promise.all([this.lastRound, ...this.widening.values()])
  }

  /** Returns a promise when many events are unfinished. Never throws or rejects. */
  apply(event: unknown): Promise<unknown> | undefined {
    if (this.unfinished.size >= MAX_UNFINISHED_EVENTS) {
      const message =
        `${MAX_UNFINISHED_EVENTS} events of invalidateOn are unfinished, so one was skipped and what it feeds ` +
        'was invalidated. Make the rule and "after" faster.'
      void this.failed(new FreshloaderError('LIMIT_EXCEEDED', message))
      return undefined
    }
    const { after } = this.settings
    const running = this.runningRules
    const invalidated = this.invalidateFor(event)
    if (!after) return this.runningRules > running ? this.hold(invalidated) : undefined
    this.lastAfter = Promise.all([this.lastAfter, invalidated]).then(() => this.callAfter(after, event))
    return this.hold(this.lastAfter)
  }

  /** Resolves once all that has been gathered so far has been sent. */
  invalidateFed(): Promise<void> {
    return this.send(this.settings.fed)
  }

  /** For an event whose targets cannot be known. Whoever writes the events can cause that, so its rate is bounded. */
  coverLostEvent(): Promise<unknown> {
    return this.widen(this.settings.fed)
  }

  /** Sends what is left, for the last time. Repeats go early, which is better than never. */
  flush(): Promise<unknown> {
    return Promise.all([this.ending.close(), this.send([...this.widening.keys()])])
  }

  /** Resolves once the event's targets have been sent. An asynchronous rule waits for that only if `after` does. */
  private invalidateFor(event: unknown): Promise<unknown> {
    try {
      const changed = this.settings.rule(event)
      return isThenable(changed) ? this.acceptLater(changed) : this.accept(changed)
    } catch (thrown) {
      return this.failed(thrown)
    }
  }

  /** An answer that comes after the deadline is still sent: the rule may have been waiting for the write itself. */
  private async acceptLater(answer: PromiseLike<unknown>): Promise<unknown> {
    let sent: Promise<unknown> | undefined
    const answered = Promise.resolve(answer)
      .then((changed) => {
        sent = this.accept(changed)
      })
      .catch((thrown) => {
        sent = this.failed(thrown)
      })
    this.runningRules++
    // After the last flush, the event has been covered already.
    if (!(await settlesInTime(this.runtime.clock, answered, 'background')) && !this.ending.isClosed) {
      sent = this.failed(overdue(RULE, 'what it feeds was invalidated'))
    }
    this.runningRules--
    return this.settings.after && sent
  }

  private async callAfter(after: (event: unknown) => unknown, event: unknown): Promise<void> {
    const { clock, observers } = this.runtime
    const called = (async () => after(event))().catch((thrown) => observers.reportThrown(AFTER, thrown))
    if (await settlesInTime(clock, called, 'background')) return
    observers.report(overdue(AFTER, 'the next event went ahead'))
  }

  private hold(work: Promise<unknown>): Promise<unknown> | undefined {
    const finished: Promise<unknown> = work.then(() => this.unfinished.delete(finished))
    this.unfinished.add(finished)
    return this.unfinished.size >= EVENTS_BEFORE_WAITING ? finished : undefined
  }

  private accept(changed: unknown): Promise<unknown> {
    const { subjects: exact, widened, error } = this.targets.parseRule(changed, [])
    const sent = this.send(exact)
    if (widened.size === 0) return sent
    this.runtime.observers.reportThrown(
      'A target of an invalidateOn rule',
      blame('An invalidateOn rule', error),
    )
    const subjects = [...widened].flatMap((subject) => (subject === EVERYTHING ? this.settings.fed : subject))
    return Promise.all([sent, this.widen([...new Set(subjects)])])
  }

  private failed(thrown: unknown): Promise<unknown> {
    this.runtime.observers.reportThrown(RULE, thrown)
    return this.coverLostEvent()
  }

  private widen(subjects: readonly string[]): Promise<unknown> {
    const { sent, merged } = this.sender.widen(subjects, this.settings.repeatAfter)
    const finished: Promise<unknown> = Promise.all([sent, merged]).then(() => {
      for (const subject of subjects)
        if (this.widening.get(subject) === finished) this.widening.delete(subject)
    })
    for (const subject of subjects) this.widening.set(subject, finished)
    return finished
  }

  /** Resolves with its own round trip, so that a stream that never pauses keeps nobody waiting. */
  private send(subjects: readonly string[]): Promise<void> {
    this.waiting.add(subjects)
    this.nextRound ??= this.round(this.lastRound)
    this.lastRound = this.nextRound
    return this.nextRound
  }

  private async round(previous: Promise<void> | undefined): Promise<void> {
    await previous
    // Lets the events that have already arrived join in.
    await nextTurn()
    this.nextRound = undefined
    await this.sender.send(this.waiting.take(), this.settings.repeatAfter, this.ending)
  }
}
