import { isOurs, labelOf, type Name, SHARED_PEERS } from '../contenders/index.js'
import type { Case, Verdict } from '../harness/case.js'
import { column, interleave, type Plan, withRedis } from '../harness/interleave.js'
import { median, ratios } from '../harness/statistics.js'
import { atLeast, number, roundsNote, spread, times } from '../report/format.js'
import type * as Queries from '../workers/queries.js'

interface Target {
  readonly least: number
  /** Names the group that `against` lists. The one with the best median is the rival. */
  readonly group?: string
  readonly against: readonly Name[]
}

interface Contest {
  readonly title: string
  readonly from: Queries.Config['from']
  /** The first is the one that the targets judge. */
  readonly contenders: readonly [Name, ...Name[]]
  readonly targets: readonly Target[]
  readonly notes?: readonly string[]
}

const PLAN: Plan = { starts: 3, rounds: 7, warmUpMs: 2000, roundMs: 500 }

function throughput({ title, from, contenders, targets, notes = [] }: Contest): Case {
  return {
    title,
    contenders,
    async run(options) {
      const samples = await interleave(
        contenders,
        (name, defer) => withRedis<typeof Queries>('queries', { name, from, concurrency: 16 }, defer),
        PLAN,
        options,
      )
      const names = [...samples.keys()]
      const speed = (name: Name): number[] => column(samples, name, (sample) => sample.perSecond)
      const lead = (name: Name): number[] => ratios(speed(contenders[0]), speed(name))
      const fastestFirst = names.toSorted((a, b) => median(speed(b)) - median(speed(a)))

      const judge = ({ least, group, against }: Target): Verdict[] => {
        const rival = fastestFirst.find((name) => against.includes(name))
        if (!rival) return []
        return atLeast(
          least,
          group ? `${group} (${labelOf(rival)})` : labelOf(rival).replace(/^Floor.*/, 'the floor'),
          lead(rival),
        )
      }
      const rows = fastestFirst.map((name) => [
        labelOf(name),
        spread(speed(name)),
        name === contenders[0] ? '–' : times(lead(name)),
        number(Math.max(...column(samples, name, (sample) => sample.rowsPerQuery)), 1),
      ])
      const bars = names.map((name) => ({
        label: labelOf(name),
        value: Math.round(median(speed(name))),
        ours: isOurs(name),
      }))
      return {
        tables: [
          { head: ['Contender', 'Queries per second', 'freshloader ÷ this', 'Rows fetched per query'], rows },
        ],
        verdicts: targets.flatMap(judge),
        notes: [roundsNote(speed(names[0] as Name).length), ...notes],
        panel: { title, unit: 'queries per second', bars },
      }
    },
  }
}

const PROMISING = [
  'dataloader',
  'dataloader-lru',
  'layered-loader-get',
  'bentocache',
  'async-cache-dedupe',
] as const
const PEERS = [...PROMISING, 'layered-loader'] as const

const overPeers = (least: number): Target[] => [
  { least, group: 'the fastest peer', against: PEERS },
  { least, group: 'the fastest peer that returns promises', against: PROMISING },
]

const SHORT_CIRCUIT =
  "layered-loader's short-circuit returns a plain value from memory, and checks nothing with Redis first."

export const hits = throughput({
  title: 'Memory hits through `get`',
  from: 'memory',
  contenders: ['freshloader', 'floor', ...PEERS],
  targets: [...overPeers(2), { least: 0.9, against: ['floor'] }],
  notes: [SHORT_CIRCUIT],
})

export const load = throughput({
  title: 'Memory hits through `load`',
  from: 'memory',
  contenders: ['freshloader-load', ...PEERS],
  targets: overPeers(1),
  notes: [SHORT_CIRCUIT],
})

export const redis = throughput({
  title: 'Redis hits',
  from: 'redis',
  contenders: ['freshloader', ...SHARED_PEERS],
  targets: [{ least: 1, against: ['dataloader-lru'] }],
  notes: ["Every memory level is off, so layered-loader's short-circuit falls through to its `getMany`."],
})

export const cold = throughput({
  title: 'Cold reads, with fill',
  from: 'source',
  contenders: ['freshloader', 'dataloader', ...SHARED_PEERS],
  targets: [{ least: 0.8, against: ['dataloader-lru'] }],
  notes: [
    'No ID is read twice, and the clock runs until the fills are in Redis. DataLoader alone fills nothing.',
  ],
})
