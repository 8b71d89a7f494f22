import { FreshloaderError, messageOf } from '../errors.js'

/** How many IDs of a batch each level answered. */
export interface Answered {
  memory: number
  store: number
  source: number
  /** Expired values, served because the source failed or was slow. */
  stale: number
  failed: number
}

/** Something that happened in a cache. No event holds an ID, an argument or a value. More types may be added. */
export type CacheEvent =
  /** IDs that a level had, or lacked. Memory hits are summed over a tick. */
  | { type: 'hit' | 'miss'; loader: string; level: 'memory' | 'store'; count: number }
  /**
   * IDs that shared a read in flight (`join`), were read in the background (`refresh`), left memory for lack
   * of room (`evict`), or were read but not kept because a write came between (`discard`).
   */
  | { type: 'join' | 'refresh' | 'evict' | 'discard'; loader: string; count: number }
  | { type: 'stale'; loader: string; reason: 'error' | 'slow'; count: number }
  /** Sampled entries that matched their source, were caught, or could not be judged. */
  | { type: 'audit'; loader: string; outcome: 'fresh' | 'stale' | 'skipped'; count: number }
  /** One call of a source, with the number of IDs asked for and failed on. Durations are milliseconds. */
  | { type: 'fetch'; loader: string; size: number; failed: number; duration: number }
  /** The IDs of one request and tick that memory could not answer at once. Emitted in that request's async context. */
  | {
      type: 'batch'
      loader: string
      size: number
      /** IDs that shared another request's read. */
      joined: number
      /** Calls of a source that this batch started. */
      fetches: number
      answered: Answered
      duration: number
    }
  /** `loader` is `$tags` for tags and `*` for the namespace. A whole loader counts as one. */
  | { type: 'invalidate'; loader: string; origin: 'local' | 'remote'; count: number }
  | { type: 'catch-up'; ok: boolean; duration: number }
  /** A request started without a catch-up, because this server holds a permit. */
  | { type: 'catch-up-skipped' }
  /**
   * An invalidation waited for the holders of permits. `slowest` names the last to answer, or one whose permit
   * `expired` instead. It is undefined if the wait was for a list of permits that was new or lost.
   */
  | { type: 'permit-wait'; duration: number; slowest: string | undefined; expired: boolean }
  /** One check of the database. `changes` counts the distinct keys of changed rows, and a whole table as one. */
  | { type: 'check'; ok: boolean; duration: number; changes: number }
  | { type: 'error'; error: FreshloaderError }

export type Listener = (event: CacheEvent) => void

/** The one stream that statistics, error reports, tracing and metrics read. */
export class Observers {
  private listeners: readonly Listener[] = []
  private readonly reported = new Set<string>()

  subscribe(listener: Listener): () => void {
    const own: Listener = (event) => listener(event)
    this.listeners = [...this.listeners, own]
    return () => {
      this.listeners = this.listeners.filter((other) => other !== own)
    }
  }

  emit(event: CacheEvent): void {
    for (const listener of this.listeners) this.tell(listener, event)
  }

  /** A listener's fault never reaches a read. */
  tell(listener: Listener, event: CacheEvent): void {
    try {
      const result: unknown = listener(event)
      if (result instanceof Promise) result.catch((thrown) => this.listenerFailed(thrown, event))
    } catch (thrown) {
      this.listenerFailed(thrown, event)
    }
  }

  report(error: FreshloaderError): void {
    this.emit({ type: 'error', error })
  }

  /** For a fault of configuration, which every read would repeat. */
  reportOnce(error: FreshloaderError): void {
    if (this.reported.has(error.message)) return
    this.reported.add(error.message)
    this.report(error)
  }

  /** Reports what a user's function threw where no caller is there to catch it. */
  reportThrown(what: string, thrown: unknown, loader?: string): void {
    this.report(
      thrown instanceof FreshloaderError
        ? thrown
        : new FreshloaderError('CALLBACK_FAILED', `${what} threw: ${messageOf(thrown)}`, {
            loader,
            cause: thrown,
          }),
    )
  }

  private listenerFailed(thrown: unknown, event: CacheEvent): void {
    // Reporting a failure to report would never end.
    if (event.type !== 'error') this.reportThrown('An event listener', thrown)
  }
}
