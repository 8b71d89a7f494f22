import { LRUCache } from 'lru-cache'
import type { Clock } from '../../time.js'

/** After this many more responses were kept than hit, queries are mostly new, and keeping each is wasted work. */
const MOST_UNUSED = 200
const KEYS_SEEN = 10_000
/** Short, because a run may be slow for a reason of its own request. The loaders share slow fetches anyway. */
const LONGEST_WAIT_MS = 100
/**
 * How many runs of a query other requests wait for, when none of them is kept. It is two because an invalidation drops
 * memory before and after it reaches the store, and the second drop often overtakes the run that the first one caused.
 */
const CHANCES = 2

/** An execution of a query that other requests may wait for. */
interface Run {
  readonly variant: string
  readonly startedAt: number
  ended?: Promise<void>
  wake?: () => void
}

interface Query {
  /** How many more of its runs take waiters. Only a run that is kept, and in time for a waiter, earns more. */
  chances: number
  run: Run | undefined
}

/** Remembers the queries that have missed, to tell which are worth keeping and which are worth waiting for. */
export class ResponseRuns {
  private readonly queries = new LRUCache<string, Query>({ max: KEYS_SEEN })
  private unused = 0
  private running = 0

  constructor(private readonly clock: Clock) {}

  get isRunningAny(): boolean {
    return this.running > 0
  }

  noteHit(): void {
    if (this.unused > 0) this.unused--
  }

  /** If another request is running the query, resolves when that ends or has taken too long. */
  endOf(key: string, variant: string): Promise<void> | undefined {
    const run = this.queries.peek(key)?.run
    const left = run?.variant === variant ? this.timeLeft(run) : 0
    if (!run || left === 0) return undefined
    run.ended ??= new Promise((resolve) => {
      const cancel = this.clock.schedule(resolve, left, 'awaited')
      run.wake = () => {
        cancel()
        resolve()
      }
    })
    return run.ended
  }

  /** Returns the function to call when the run ends, or nothing if its response is not worth keeping. */
  start(key: string, variant: string): ((isKept: boolean) => void) | undefined {
    const known = this.queries.get(key)
    const query = known ?? { chances: 0, run: undefined }
    if (!known) this.queries.set(key, query)
    if (!known && this.unused >= MOST_UNUSED) return undefined
    const run: Run = { variant, startedAt: this.clock.now() }
    const takesWaiters = query.chances > 0
    if (takesWaiters) {
      this.running++
      query.chances--
      query.run = run
    }
    return (isKept) => {
      if (takesWaiters) this.running--
      run.wake?.()
      if (query.run === run) query.run = undefined
      if (!isKept) return
      query.chances = this.timeLeft(run) > 0 ? CHANCES : 0
      this.unused = Math.min(this.unused + 1, 2 * MOST_UNUSED)
    }
  }

  private timeLeft({ startedAt }: Run): number {
    const age = this.clock.now() - startedAt
    return age < 0 ? 0 : Math.max(0, LONGEST_WAIT_MS - age)
  }
}
