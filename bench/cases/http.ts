import { type ContenderName, isOurs, labelOf, SHARED_PEERS } from '../contenders/index.js'
import { speedOf, startFleet, TOTALS, totalsOf, type Workload } from '../harness/airport-fleet.js'
import type { Case } from '../harness/case.js'
import { column, interleave } from '../harness/interleave.js'
import { median, ratios } from '../harness/statistics.js'
import { readEverything, traffic } from '../harness/traffic.js'
import { spread, times } from '../report/format.js'
import type { Setup } from '../workers/airport-server.js'

const FOLLOWING = 'freshloader-following'
type Name = ContenderName | typeof FOLLOWING

/** Our contenders, with the word that heads the ratios of each. */
const OURS = [
  [FOLLOWING, 'Following'],
  ['freshloader-push', 'Push'],
  ['freshloader', 'Per request'],
] as const
const CONTENDERS: Name[] = [...OURS.map(([name]) => name), 'dataloader', ...SHARED_PEERS]

const setupOf = (name: Name): Setup =>
  name === FOLLOWING
    ? { server: 'Apollo', loaders: 'freshloader-push', follows: true }
    : { server: 'Apollo', loaders: name }

const label = (name: Name): string => (name === FOLLOWING ? 'freshloader, following, push' : labelOf(name))

/** Without `panelTitle`, the case stays out of the chart. */
function overHttp(title: string, workload: Workload, starts: number, panelTitle?: string): Case {
  return {
    title,
    contenders: CONTENDERS,
    async run(options) {
      const samples = await interleave(
        CONTENDERS,
        (name, defer) => startFleet(setupOf(name), workload, options.quick, defer),
        { starts, rounds: 9, warmUpMs: 7000, roundMs: 1000 },
        options,
      )
      const speed = (name: Name): number[] => column(samples, name, speedOf)

      const head = [
        'Contender',
        'Requests per second',
        ...OURS.map(([, word]) => `${word} ÷ this`),
        ...TOTALS,
      ]
      const rows = [...samples].map(([name, rounds]) => [
        label(name),
        spread(speed(name)),
        ...OURS.map(([ours]) => (ours === name ? '–' : times(ratios(speed(ours), speed(name))))),
        ...totalsOf(rounds),
      ])
      const bars = [...samples.keys()].map((name) => ({
        label: label(name),
        value: Math.round(median(speed(name))),
        ours: isOurs(setupOf(name).loaders),
      }))
      return {
        tables: [{ head, rows }],
        notes: [],
        panel: panelTitle ? { title: panelTitle, unit: 'requests per second', bars } : undefined,
      }
    },
  }
}

export const http = overHttp(
  'The example over HTTP',
  { warm: readEverything, traffic: (servers, ids, writeShare) => traffic(servers, ids, writeShare) },
  3,
  'The example over HTTP, with 1% writes',
)

export const plainSql = overHttp('Half the writes in plain SQL', { warm: readEverything, traffic }, 1)
