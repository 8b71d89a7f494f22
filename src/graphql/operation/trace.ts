import { obtain } from '../../collections.js'
import type { Answered, CacheEvent } from '../../observe/observers.js'
import type { Clock } from '../../time.js'

/** What one loader did in one operation. It holds no ID, argument or value. Durations are milliseconds. */
export interface LoaderTrace {
  /** How many IDs each level answered, with the memory hits that needed no batch. */
  answered: Answered
  batchCount: number
  /** The first 100 batches. `joined` IDs shared another request's read; `fetches` counts calls of the source. */
  batches: { size: number; joined: number; fetches: number; answered: Answered; duration: number }[]
  /** The sum over all batches, which may overlap. */
  duration: number
  /** Present when the loader was called serially, one ID at a time. */
  hint?: string
}

const MAX_LISTED = 100
const SERIAL_FROM = 3

interface Tally {
  readonly trace: LoaderTrace
  /** Batches of one ID that each began after the one before had ended. */
  serial: number
  lastEnd: number
}

/** Sums up one request's events. */
export class Tracer {
  private readonly tallies = new Map<string, Tally>()
  /** The checks of the database that the operation waited for. */
  private readonly checks = { count: 0, failed: 0, duration: 0, changes: 0 }

  constructor(private readonly clock: Clock) {}

  readonly listener = (event: CacheEvent): void => {
    if (event.type === 'check') {
      const { checks } = this
      checks.count++
      if (!event.ok) checks.failed++
      checks.duration = rounded(checks.duration + event.duration)
      checks.changes += event.changes
    }
    if (event.type !== 'hit' && event.type !== 'batch') return
    const tally = obtain(this.tallies, event.loader, newTally)
    const { trace } = tally
    if (event.type !== 'batch') {
      trace.answered[event.level] += event.count
      return
    }
    const { size, joined, fetches, answered, duration } = event
    for (const level of Object.keys(answered) as (keyof Answered)[]) trace.answered[level] += answered[level]
    trace.duration = rounded(trace.duration + duration)
    if (trace.batchCount++ < MAX_LISTED)
      trace.batches.push({ size, joined, fetches, answered, duration: rounded(duration) })

    const now = this.clock.now()
    if (size === 1 && now - duration >= tally.lastEnd && ++tally.serial >= SERIAL_FROM) {
      trace.hint =
        `${tally.serial} batches of one ID ran one after another. If a loop awaits this loader, ` +
        'use loadMany or Promise.all to make them one batch.'
    }
    tally.lastEnd = now
  }

  /** A copy, because resolvers can still be running after the response. */
  report(): { loaders: Record<string, LoaderTrace>; checks?: object } {
    const traces = [...this.tallies].map(([name, { trace }]) => [name, structuredClone(trace)])
    return {
      loaders: Object.fromEntries(traces),
      ...(this.checks.count > 0 && { checks: { ...this.checks } }),
    }
  }
}

function newTally(): Tally {
  const answered = { memory: 0, store: 0, source: 0, stale: 0, failed: 0 }
  return { trace: { answered, batchCount: 0, batches: [], duration: 0 }, serial: 0, lastEnd: -Infinity }
}

function rounded(ms: number): number {
  return Math.round(ms * 1000) / 1000
}
