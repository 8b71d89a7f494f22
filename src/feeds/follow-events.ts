import {
  callback,
  type Duration,
  invalid,
  listOf,
  optional,
  options,
  positiveDuration,
  text,
} from '../definition/check.js'
import { invalidateOptions } from '../definition/invalidate-options.js'
import { FreshloaderError, messageOf } from '../errors.js'
import { EVERYTHING } from '../ids/subjects.js'
import type { Sender } from '../invalidation/sender.js'
import type { TargetParser } from '../invalidation/targets.js'
import type { Runtime } from '../runtime.js'
import { backoffDelay, detached } from '../time.js'
import { EventRules } from './event-rules.js'
import { type Connectable, type Connection, connectable, isAsyncIterable, type Sink } from './event-source.js'
import type { Listener, Presence, Presences } from './presence.js'

export type { EventFeed } from './event-source.js'

export interface FollowOptions<Name extends string = string, Event = unknown> {
  /** The loaders to invalidate whole when events are lost or unreadable. Default: the whole namespace. */
  feeds?: readonly Name[]
  /** Tells this feed from others with the same `feeds`, on all servers. Default: its channel, topic or query. */
  name?: string
  /** How often a connection is probed, and how long a probe or a subscription may take. Default `'10s'`. */
  heartbeat?: Duration
  /** Sends each invalidation again after this long, for a lagging replica. Default: once only. */
  repeatAfter?: Duration
  /** Gets each event, in order, once its targets are invalidated. It is awaited for up to 5 seconds; a throw
   * is reported. Default: none. */
  after?(event: Event): unknown
}

export interface Following {
  /** Resolves when it is listening and has made up for any time with no listener. Rejects with STREAM_FAILED if
   * it ends before that. */
  readonly ready: Promise<void>
  /** Unsubscribes and sends what it has gathered. Never rejects. The cache's `close` calls it too. */
  stop(): Promise<void>
}

const FIRST_RETRY_MS = 100
const LONGEST_RETRY_MS = 10_000
const SETTLE_MS = 1000
const CLOSE_MS = 1000

const checkOptions = options({
  feeds: optional(listOf(text)),
  name: optional(text),
  heartbeat: optional(positiveDuration, 10_000),
  ...invalidateOptions,
  after: optional(callback<(event: unknown) => unknown>()),
})

export function followEvents(
  runtime: Runtime,
  targets: TargetParser,
  sender: Sender,
  presences: Presences,
  source: unknown,
  rule: unknown,
  given: unknown,
): Following {
  const place = { path: 'invalidateOn options' }
  const { feeds, name, heartbeat, repeatAfter, after } = checkOptions(given, place)
  if (feeds?.length === 0)
    throw invalid(place, 'Expected "feeds" to name a loader. List some, or leave it out.')
  const fed = feeds ? targets.parse({ $all: feeds }) : { subjects: [EVERYTHING], error: undefined }
  if (fed.error) throw fed.error
  const checked = callback<(event: unknown) => unknown>()(rule, { path: 'the rule of invalidateOn' })
  const rules = new EventRules(runtime, targets, sender, {
    rule: checked,
    after,
    fed: fed.subjects,
    repeatAfter,
  })
  const events = connectable(source)
  const presence = presences.of([name ?? events.name ?? '', ...fed.subjects.toSorted()])
  // With no record of the feed, a server that is starting up assumes the worst. A cache that is already at work
  // is only gaining a feed, and a plain iterable may be a list of events that ends.
  const isWary = !presences.hasServed && !isAsyncIterable(source)
  const subscriber = new Subscriber(runtime, events, rules, heartbeat, presence, isWary)
  detached(() => subscriber.connect())
  return { ready: subscriber.ready, stop: () => subscriber.stop() }
}

/** One try at listening. It is over once it is no longer the subscriber's current one. */
interface Attempt {
  connection?: Connection
  listeningSince?: number
}

/** Keeps one subscription alive, and makes up for the events of each gap. */
class Subscriber {
  readonly ready: Promise<void>
  private settleReady!: { resolve(): void; reject(error: unknown): void }
  private current: Attempt | undefined
  private readonly timers = new Set<() => void>()
  private readonly forget: () => void
  private failures = 0
  private stopping: Promise<void> | undefined

  constructor(
    private readonly runtime: Runtime,
    private readonly source: Connectable<unknown>,
    private readonly rules: EventRules,
    private readonly heartbeat: number,
    private readonly presence: Presence,
    private readonly isWary: boolean,
  ) {
    this.ready = new Promise((resolve, reject) => {
      this.settleReady = { resolve, reject }
    })
    this.ready.catch(() => {})
    this.forget = runtime.shutdown.onClose(() => this.stop())
  }

  connect(): void {
    const attempt: Attempt = {}
    this.current = attempt
    try {
      const connection = this.source.attach(this.sinkOf(attempt))
      attempt.connection = connection
      if (!connection) {
        this.report(
          'An event stream cannot be read again, and is no longer followed. Pass a function that opens it.',
        )
        void this.stop()
      } else if (this.current !== attempt) {
        Promise.resolve(connection.ready).catch(() => {})
        void close(connection, false)
      } else
        this.expect(
          attempt,
          () => connection.ready,
          () => this.listening(attempt, connection),
        )
    } catch (thrown) {
      this.broke(attempt, thrown)
    }
  }

  stop(): Promise<void> {
    this.stopping ??= this.finish()
    return this.stopping
  }

  private sinkOf(attempt: Attempt): Sink<unknown> {
    return {
      emit: (event) => (this.current === attempt ? this.rules.apply(event) : undefined),
      malformed: (cause) => {
        if (this.current !== attempt) return
        void this.rules.coverLostEvent()
        this.report(`An event could not be read: ${messageOf(cause)}. What it feeds was invalidated.`, cause)
      },
      broke: (cause) => this.broke(attempt, cause),
      ended: () => {
        if (this.current !== attempt) return
        this.settleReady.resolve()
        void this.disconnect(false)
        this.presence.end()
        // Stopping would send a repeat early, so then it is left to `stop` or `close`.
        if (!this.rules.settings.repeatAfter) void this.rules.answered().then(() => this.stop())
      },
    }
  }

  private listening(attempt: Attempt, connection: Connection): void {
    attempt.listeningSince = this.runtime.clock.now()
    this.probeLater(attempt, connection)
    void this.closeGap(attempt, connection)
  }

  /** What was cached during a gap may have changed during the gap too. After a break of its own, there was one. */
  private async closeGap(attempt: Attempt, connection: Connection): Promise<void> {
    const listener: Listener = {
      isCurrent: () => this.current === attempt,
      settle: async () => {
        await connection.probe?.()
        await this.rules.settled()
      },
    }
    const past = this.failures > 0 ? 'missed' : await this.presence.past(listener)
    if (!listener.isCurrent()) return
    if (past === 'missed' && !connection.acknowledged) this.after(SETTLE_MS, () => this.rules.invalidateFed())
    if (past === 'missed' || (past === 'unknown' && this.isWary)) await this.rules.invalidateFed()
    await this.presence.attend(listener)
    this.settleReady.resolve()
  }

  private probeLater(attempt: Attempt, connection: Connection): void {
    if (!connection.probe) return
    this.after(this.heartbeat, () =>
      this.expect(
        attempt,
        () => connection.probe?.(),
        () => this.probeLater(attempt, connection),
      ),
    )
  }

  /** No answer within a heartbeat is a break, as is a failure. */
  private expect(attempt: Attempt, ask: () => unknown, then: () => void): void {
    const cancel = this.after(this.heartbeat, () => {
      const reason = attempt.connection?.explainSilence?.()
      this.broke(attempt, new Error(`no answer in ${this.heartbeat} ms${reason ? `: ${reason}` : ''}`), true)
    })
    new Promise((resolve) => resolve(ask())).then(
      () => {
        cancel()
        if (this.current === attempt) then()
      },
      (thrown) => this.broke(attempt, thrown),
    )
  }

  private broke(attempt: Attempt, cause: unknown, silent = false): void {
    if (this.current !== attempt) return
    void this.disconnect(silent)
    // A source that accepts and then drops each subscription must not be retried at full speed.
    const lasted = this.runtime.clock.now() - (attempt.listeningSince ?? Infinity)
    this.failures = lasted >= LONGEST_RETRY_MS ? 1 : this.failures + 1
    void this.rules.invalidateFed()
    this.after(backoffDelay(this.failures, FIRST_RETRY_MS, LONGEST_RETRY_MS), () => this.connect())
    this.report(`An event stream broke: ${messageOf(cause)}. What it feeds was invalidated.`, cause)
  }

  private disconnect(silent: boolean): Promise<void> {
    const connection = this.current?.connection
    this.current = undefined
    for (const cancel of this.timers) cancel()
    return close(connection, silent)
  }

  private async finish(): Promise<void> {
    const closed = Promise.all([this.disconnect(false), this.rules.answered()])
    this.presence.leave()
    this.settleReady.reject(
      new FreshloaderError('STREAM_FAILED', 'invalidateOn ended before it was listening.'),
    )
    const { clock } = this.runtime
    await new Promise<void>((resolve) => {
      const cancel = clock.schedule(resolve, CLOSE_MS, 'awaited')
      void closed.then(cancel).then(resolve)
    })
    // An unfinished rule may never answer, or answer after the cache has closed.
    if (this.rules.isBusy) void this.rules.invalidateFed()
    await this.rules.flush()
    this.forget()
  }

  private after(ms: number, work: () => unknown): () => void {
    const cancel = (): void => {
      unschedule()
      this.timers.delete(cancel)
    }
    const fire = (): void => {
      this.timers.delete(cancel)
      work()
    }
    // A process whose only job is to follow must stay alive between two connections.
    const unschedule = this.runtime.clock.schedule(fire, ms, this.current ? 'background' : 'awaited')
    this.timers.add(cancel)
    return cancel
  }

  private report(message: string, cause?: unknown): void {
    this.runtime.observers.report(new FreshloaderError('STREAM_FAILED', message, { cause }))
  }
}

/** A connection that fails to close is of no more use either way. */
async function close(connection: Connection | undefined, silent: boolean): Promise<void> {
  try {
    await connection?.close(silent)
  } catch {}
}
