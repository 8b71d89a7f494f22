import type { Cache } from '../cache/types.js'
import { implementing } from '../definition/check.js'
import type { CacheEvent } from '../observe/observers.js'

/** The part of a cache that telemetry reads. */
export type Observed = Pick<Cache, 'observe' | 'stats'>

export const checkObserved = implementing<Observed>('the result of createCache', ['observe', 'stats'])

export interface Metric {
  readonly help: string
  /** Besides `cache`. Their values are loaders' names and fixed words, never IDs, values or messages. */
  readonly labels: readonly string[]
  readonly unit?: 'seconds' | 'bytes'
  readonly buckets?: readonly number[]
}

const SECONDS = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10]
const SIZES = [1, 2, 5, 10, 25, 50, 100, 250, 500, 1000, 5000]

const COUNTERS = {
  hits: { help: 'IDs that a level had', labels: ['loader', 'level'] },
  misses: { help: 'IDs that a level lacked', labels: ['loader', 'level'] },
  joins: { help: 'IDs that shared a read in flight', labels: ['loader'] },
  refreshes: { help: 'IDs read in the background', labels: ['loader'] },
  evictions: { help: 'Entries that left memory for lack of room', labels: ['loader'] },
  discards: { help: 'Results not kept because a write came between', labels: ['loader'] },
  stale: {
    help: 'Expired values served because the source failed or was slow',
    labels: ['loader', 'reason'],
  },
  audits: { help: 'Entries that the audit sampled', labels: ['loader', 'outcome'] },
  'fetch.failures': { help: 'IDs that a source failed on', labels: ['loader'] },
  invalidations: { help: 'Targets invalidated by this server or by others', labels: ['loader', 'origin'] },
  'catchup.skips': { help: 'Requests that skipped the catch-up under a permit', labels: [] },
  changes: { help: 'Changed rows that checks of the database found', labels: [] },
  errors: { help: 'Faults reported to onError', labels: ['loader', 'code'] },
} as const satisfies Record<string, Metric>

const HISTOGRAMS = {
  'fetch.size': { help: 'IDs in one call of a source', labels: ['loader'], buckets: SIZES },
  'fetch.duration': {
    help: 'Time of one call of a source',
    labels: ['loader'],
    unit: 'seconds',
    buckets: SECONDS,
  },
  'batch.duration': {
    help: 'Time that a request waited for a batch',
    labels: ['loader'],
    unit: 'seconds',
    buckets: SECONDS,
  },
  'permit.wait': {
    help: 'Time that an invalidation waited for holders of permits',
    labels: ['outcome'],
    unit: 'seconds',
    buckets: SECONDS,
  },
  'catchup.duration': {
    help: 'Time of one read of the log',
    labels: ['outcome'],
    unit: 'seconds',
    buckets: SECONDS,
  },
  'check.duration': {
    help: 'Time of one check of the database',
    labels: ['outcome'],
    unit: 'seconds',
    buckets: SECONDS,
  },
} as const satisfies Record<string, Metric>

const GAUGES = {
  'memory.entries': { help: 'Entries in memory', labels: ['loader'] },
  'memory.usage': { help: 'Estimated heap of the entries in memory', labels: ['loader'], unit: 'bytes' },
} as const satisfies Record<string, Metric>

/** Every exporter offers these, each in its own spelling. */
export const METRICS: Record<
  'counters' | 'histograms' | 'gauges',
  readonly [name: string, metric: Metric][]
> = {
  counters: Object.entries(COUNTERS),
  histograms: Object.entries(HISTOGRAMS),
  gauges: Object.entries(GAUGES),
}

export type Labels = Record<string, string>

type Recorder<Name> = (metric: Name, value: number, labels: Labels) => void

const COUNTER_OF = {
  hit: 'hits',
  miss: 'misses',
  join: 'joins',
  refresh: 'refreshes',
  evict: 'evictions',
  discard: 'discards',
} as const

/** Turns an event into additions to counters and histograms. */
export function measure(
  cache: string,
  event: CacheEvent,
  record: Recorder<keyof typeof COUNTERS | keyof typeof HISTOGRAMS>,
): void {
  switch (event.type) {
    case 'hit':
    case 'miss':
      record(COUNTER_OF[event.type], event.count, { cache, loader: event.loader, level: event.level })
      break
    case 'join':
    case 'refresh':
    case 'evict':
    case 'discard':
      record(COUNTER_OF[event.type], event.count, { cache, loader: event.loader })
      break
    case 'stale':
      record('stale', event.count, { cache, loader: event.loader, reason: event.reason })
      break
    case 'audit':
      record('audits', event.count, { cache, loader: event.loader, outcome: event.outcome })
      break
    case 'fetch':
      record('fetch.size', event.size, { cache, loader: event.loader })
      record('fetch.duration', event.duration / 1000, { cache, loader: event.loader })
      record('fetch.failures', event.failed, { cache, loader: event.loader })
      break
    case 'batch':
      record('batch.duration', event.duration / 1000, { cache, loader: event.loader })
      break
    case 'invalidate':
      record('invalidations', event.count, { cache, loader: event.loader, origin: event.origin })
      break
    case 'catch-up':
      record('catchup.duration', event.duration / 1000, { cache, outcome: event.ok ? 'ok' : 'failed' })
      break
    case 'check':
      record('check.duration', event.duration / 1000, { cache, outcome: event.ok ? 'ok' : 'failed' })
      record('changes', event.changes, { cache })
      break
    case 'catch-up-skipped':
      record('catchup.skips', 1, { cache })
      break
    case 'permit-wait':
      record('permit.wait', event.duration / 1000, {
        cache,
        outcome: event.expired ? 'expired' : event.slowest ? 'acknowledged' : 'lost',
      })
      break
    case 'error':
      record('errors', 1, { cache, loader: event.error.loader ?? '', code: event.error.code })
  }
}

/** Reads the gauges. It walks memory, so an exporter calls it once for each collection. */
export function sample(cache: string, observed: Observed, record: Recorder<keyof typeof GAUGES>): void {
  for (const [loader, { memory }] of Object.entries(observed.stats())) {
    record('memory.entries', memory.entries, { cache, loader })
    record('memory.usage', memory.bytes, { cache, loader })
  }
}
