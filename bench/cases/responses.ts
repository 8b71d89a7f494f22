import { isOurs } from '../contenders/index.js'
import { directory } from '../harness/airport-directory.js'
import { type Sample, speedOf, startFleet, TOTALS, totalsOf } from '../harness/airport-fleet.js'
import type { Case, Options, Table } from '../harness/case.js'
import { column, interleave } from '../harness/interleave.js'
import { median, ratios } from '../harness/statistics.js'
import { spread, times } from '../report/format.js'
import type { Setup } from '../workers/airport-server.js'

const PUSH = 'freshloader-push'
/** The fastest loader cache of the `http` case. */
const LAYERED = 'layered-loader'

const SETUPS = {
  'responses-apollo': {
    label: 'freshloader, responses',
    server: 'Apollo',
    loaders: PUSH,
    responses: 'memory',
  },
  'responses-yoga': { label: 'freshloader, responses', server: 'Yoga', loaders: PUSH, responses: 'memory' },
  'responses-no-writes': {
    label: 'freshloader, responses, no writes',
    server: 'Apollo',
    loaders: PUSH,
    responses: 'memory',
  },
  'loaders-apollo': { label: 'freshloader, loaders only', server: 'Apollo', loaders: PUSH },
  'loaders-yoga': { label: 'freshloader, loaders only', server: 'Yoga', loaders: PUSH },
  'layered-apollo': { label: 'layered-loader', server: 'Apollo', loaders: LAYERED },
  'layered-yoga': { label: 'layered-loader', server: 'Yoga', loaders: LAYERED },
  'apollo-cache': { label: 'Apollo response cache', server: 'Apollo', loaders: LAYERED, responses: 'memory' },
  'envelop-cache': { label: 'Envelop response cache', server: 'Yoga', loaders: LAYERED, responses: 'memory' },
  'envelop-cache-redis': {
    label: 'Envelop response cache, Redis',
    server: 'Yoga',
    loaders: 'dataloader',
    responses: 'redis',
  },
} satisfies Record<string, Setup & { label: string }>

type Name = keyof typeof SETUPS

const NAMES = Object.keys(SETUPS) as Name[]
const OURS = ['responses-apollo', 'responses-yoga'] as const
/** Not a contender: it shows what the writes cost. */
const NO_WRITES: Name = 'responses-no-writes'
const LOADERS_ONLY: Name[] = ['loaders-apollo', 'loaders-yoga']

const labelOf = (name: Name): string => `${SETUPS[name].label} (${SETUPS[name].server})`

function measure(names: Name[], repeats: boolean, options: Options): Promise<Map<Name, Sample[]>> {
  return interleave(
    names,
    (name, defer) => startFleet(SETUPS[name], directory(repeats, name !== NO_WRITES), options.quick, defer),
    { starts: 3, rounds: 7, warmUpMs: 5000, roundMs: 1000 },
    options,
  )
}

function tableOf(title: string, samples: Map<Name, Sample[]>): Table {
  const speed = (name: Name): number[] => column(samples, name, speedOf)
  const leads = OURS.map((name) => `Our responses on ${SETUPS[name].server} ÷ this`)
  return {
    head: [title, 'Requests per second', ...leads, ...TOTALS],
    rows: [...samples].map(([name, rounds]) => [
      labelOf(name),
      spread(speed(name)),
      ...OURS.map((ours) => (ours === name ? '–' : times(ratios(speed(ours), speed(name))))),
      ...totalsOf(rounds),
    ]),
  }
}

export const responses: Case = {
  title: 'Cached responses over HTTP',
  contenders: NAMES,
  async run(options) {
    const isChosen = (name: Name): boolean => options.only?.includes(name) ?? true
    const repeated = await measure(
      NAMES.filter((name) => !LOADERS_ONLY.includes(name)),
      true,
      options,
    )
    // Queries that never repeat only show what the option costs, so they need a contender without it.
    const unique = LOADERS_ONLY.some(isChosen)
      ? await measure([...OURS, ...LOADERS_ONLY], false, options)
      : new Map()

    const bars = [...repeated.keys()]
      .filter((name) => name !== NO_WRITES)
      .map((name) => ({
        label: labelOf(name),
        value: Math.round(median(column(repeated, name, speedOf))),
        ours: isOurs(SETUPS[name].loaders),
      }))
    return {
      tables: [tableOf('Repeated queries', repeated), tableOf('Queries that never repeat', unique)],
      notes: [],
      panel: { title: 'Repeated queries over HTTP, with 1% writes', unit: 'requests per second', bars },
    }
  },
}
