import { labelOf, type Name } from '../contenders/index.js'
import type { Case } from '../harness/case.js'
import { column, interleave, withRedis } from '../harness/interleave.js'
import { roundsNote, spread } from '../report/format.js'
import type * as Queries from '../workers/queries.js'

const CONTENDERS: Name[] = [
  'floor',
  'freshloader',
  'freshloader-max-staleness',
  'layered-loader',
  'dataloader-lru',
]

export const latency: Case = {
  title: 'One request at a time',
  contenders: CONTENDERS,
  async run(options) {
    const samples = await interleave(
      CONTENDERS,
      (name, defer) => withRedis<typeof Queries>('queries', { name, from: 'memory', concurrency: 1 }, defer),
      { starts: 3, rounds: 5, warmUpMs: 1500, roundMs: 500 },
      options,
    )
    const micros = (name: Name, figure: keyof Queries.Sample): number[] =>
      column(samples, name, (sample) => 1000 * sample[figure])
    const added = (name: Name, base: Name): string =>
      spread(micros(name, 'p50').map((value, round) => value - (micros(base, 'p50')[round] as number)))

    const rows = [...samples.keys()].map((name) => [
      labelOf(name),
      spread(micros(name, 'p50')),
      spread(micros(name, 'p99')),
      name === 'floor' ? '–' : added(name, 'floor'),
      spread(micros(name, 'opening'), 1),
    ])
    const head = ['Contender', 'p50, µs', 'p99, µs', 'p50 above the floor, µs', 'Wait for loaders, µs']
    return {
      tables: [{ head, rows }],
      verdicts: [],
      notes: [
        roundsNote([...samples.values()][0]?.length ?? 0),
        `The catch-up adds ${added('freshloader', 'freshloader-max-staleness')} µs to the median request, against ` +
          'one that `maxStaleness` lets skip it. That is a round trip on loopback: add your own to Redis.',
      ],
    }
  },
}
