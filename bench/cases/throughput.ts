import { isOurs, labelOf, type Name, SHARED_PEERS } from '../contenders/index.js'
import type { Case, Options, Panel, Table } from '../harness/case.js'
import { column, type Defer, type Entrant, interleave, type Plan, withRedis } from '../harness/interleave.js'
import { median, ratios } from '../harness/statistics.js'
import { number, times } from '../report/format.js'
import type { IdKind } from '../workers/blog.js'
import type * as Queries from '../workers/queries.js'

/** One table of a case. */
interface Heat {
  readonly heading: string
  readonly ids: IdKind
  readonly isFar?: boolean
}

interface Contest {
  readonly title: string
  readonly from: Queries.Config['from']
  readonly concurrency: number
  /** freshloader with push, and without. */
  readonly ours: readonly [Name, Name]
  readonly others: readonly Name[]
  readonly heats: readonly Heat[]
}

const PLAN: Plan = { starts: 3, rounds: 6, warmUpMs: 1200, roundMs: 300 }

function throughput({ title, from, concurrency, ours, others, heats }: Contest): Case {
  const contenders = [...ours, ...others]

  async function runHeat({ heading, ids, isFar }: Heat, options: Options): Promise<[Table, Panel]> {
    const enter = (name: Name, defer: Defer): Promise<Entrant<Queries.Sample>> =>
      withRedis<typeof Queries>('queries', { name, from, concurrency, ids }, defer, isFar)
    const samples = await interleave(contenders, enter, PLAN, options)
    const speed = (name: Name): number[] => column(samples, name, (sample) => sample.perSecond)
    const names = [...samples.keys()].sort((a, b) => median(speed(b)) - median(speed(a)))
    const rows = names.map((name) => [
      labelOf(name),
      number(median(speed(name))),
      ...ours.map((own) => (isOurs(name) ? '–' : times(ratios(speed(own), speed(name))))),
    ])
    const bars = names.map((name) => ({
      label: labelOf(name),
      value: Math.round(median(speed(name))),
      ours: isOurs(name),
    }))
    return [
      { head: [heading, 'Queries per second', 'Push ÷ this', 'Per request ÷ this'], rows },
      { title: `${title} (${heading})`, unit: 'queries per second', bars },
    ]
  }

  return {
    title,
    contenders,
    async run(options) {
      const results: [Table, Panel][] = []
      for (const heat of options.profile ? heats.slice(0, 1) : heats)
        results.push(await runHeat(heat, options))
      return {
        tables: results.map(([table]) => table),
        notes: [],
        panel: concurrency > 1 ? results[0]?.[1] : undefined,
      }
    },
  }
}

const GET = ['freshloader-push', 'freshloader'] as const
const UUIDS: Heat = { heading: 'UUIDs', ids: 'uuid' }
const INTEGERS: Heat = { heading: 'Integers', ids: 'integer' }

export const hits = throughput({
  title: 'Memory hits through `get`',
  from: 'memory',
  concurrency: 16,
  ours: GET,
  others: [
    'floor',
    'layered-loader',
    'layered-loader-get',
    'dataloader-lru',
    'dataloader',
    'bentocache',
    'async-cache-dedupe',
  ],
  heats: [UUIDS, INTEGERS],
})

export const load = throughput({
  title: 'Memory hits through `load`',
  from: 'memory',
  concurrency: 16,
  ours: ['freshloader-load-push', 'freshloader-load'],
  others: ['layered-loader', 'layered-loader-get', 'dataloader-lru'],
  heats: [UUIDS, INTEGERS],
})

export const latency = throughput({
  title: 'One request at a time',
  from: 'memory',
  concurrency: 1,
  ours: GET,
  others: ['layered-loader', 'dataloader-lru'],
  heats: [
    { heading: 'Distant Redis', ids: 'uuid', isFar: true },
    { heading: 'Redis on loopback', ids: 'uuid' },
  ],
})

export const redis = throughput({
  title: 'Redis hits',
  from: 'redis',
  concurrency: 16,
  ours: GET,
  others: ['freshloader-node-redis', ...SHARED_PEERS],
  heats: [INTEGERS],
})

export const cold = throughput({
  title: 'Cold reads, with fill',
  from: 'source',
  concurrency: 16,
  ours: GET,
  others: ['dataloader', ...SHARED_PEERS],
  heats: [INTEGERS],
})
