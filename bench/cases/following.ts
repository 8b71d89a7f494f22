import { startPostgres } from '../../services/postgres.js'
import type { Case } from '../harness/case.js'
import { column, type Defer, interleave, withRedis } from '../harness/interleave.js'
import { median, ratios } from '../harness/statistics.js'
import { startWorker } from '../harness/worker.js'
import { number, spread, times } from '../report/format.js'
import type * as BulkUpdate from '../workers/bulk-update.js'
import type * as CheckFleet from '../workers/check-fleet.js'
import type * as CheckLatency from '../workers/check-latency.js'
import type * as Distance from '../workers/distance.js'
import type { Config } from '../workers/items.js'
import type * as RowUpdates from '../workers/row-updates.js'

// What following a database costs its writers, its servers and the database itself.

const SIDES = ['not-following', 'following'] as const
type Side = (typeof SIDES)[number]

const LABELS: Record<Side, string> = { 'not-following': 'Without', following: 'With' }

/** Each contender has a PostgreSQL of its own, so only one that follows has the triggers. */
async function database(
  side: Side,
  rows: number,
  defer: Defer,
  isFar = false,
): Promise<Omit<Config, 'port'>> {
  // Imported late, so that --help works before the package is built.
  const { changesSql } = await import('freshloader/postgres')
  const { loadersOn, poolAt, tableOf } = await import('../workers/items.js')
  const postgres = await startPostgres('max_connections=500')
  defer(postgres.stop)
  const follows = side === 'following'
  const pool = poolAt(postgres.url)
  try {
    await pool.query(tableOf(rows))
    if (follows) await pool.query(changesSql(loadersOn(pool, follows)))
  } finally {
    await pool.end()
  }

  const url = new URL(postgres.url)
  if (isFar) {
    const link = await startWorker<typeof Distance>('distance', { port: Number(url.port) })
    defer(link.stop)
    url.port = String(await link.api.port())
  }
  return { databaseUrl: url.href, rows, follows }
}

/** The cell that compares a side's figure with that of the side without triggers. */
const against = (side: Side, figure: (side: Side) => number[]): string =>
  side === 'following' ? times(ratios(figure(side), figure('not-following'))) : '–'

export const rowUpdates: Case = {
  title: 'Single-row updates',
  contenders: SIDES,
  async run(options) {
    const rows = options.quick ? 1000 : 100_000
    const samples = await interleave(
      SIDES,
      async (side, defer) => {
        const worker = await startWorker<typeof RowUpdates>('row-updates', await database(side, rows, defer))
        defer(worker.stop)
        return worker
      },
      // Short rounds, so that both sides meet the same drift in the machine's speed.
      { starts: 3, rounds: 41, warmUpMs: 2000, roundMs: 250 },
      options,
    )
    const speed = (side: Side): number[] => samples.get(side) ?? []
    const table = {
      head: ['Triggers', 'Updates per second', '÷ without'],
      rows: [...samples.keys()].map((side) => [LABELS[side], spread(speed(side)), against(side, speed)]),
    }
    return { tables: [table], notes: [] }
  },
}

export const bulkUpdate: Case = {
  title: 'An update of a million rows',
  contenders: SIDES,
  async run(options) {
    const rows = options.quick ? 10_000 : 1_000_000
    const samples = await interleave(
      SIDES,
      async (side, defer) =>
        withRedis<typeof BulkUpdate>('bulk-update', await database(side, rows, defer), defer),
      // A round is one update, however long that takes.
      { starts: 1, rounds: 5, warmUpMs: 0, roundMs: 0 },
      options,
    )
    const time = (side: Side): number[] => column(samples, side, ({ update }) => update)
    const longest = (side: Side, figure: keyof BulkUpdate.Sample): string => {
      const values = column(samples, side, (sample) => sample[figure])
      return `${number(median(values), 1)} / ${number(Math.max(...values), 1)}`
    }
    const table = {
      head: ['Triggers', 'Update, ms', '÷ without', 'Longest stall, ms', 'Slowest request, ms'],
      rows: [...samples.keys()].map((side) => [
        LABELS[side],
        spread(time(side)),
        against(side, time),
        longest(side, 'stall'),
        longest(side, 'slowestRequest'),
      ]),
    }
    return { tables: [table], notes: ['Each pair is the median round and the worst one.'] }
  },
}

const MOMENTS = [
  ['quiet', 'with no writes'],
  ['afterCommit', 'after a commit'],
] as const

export const checkLatency: Case = {
  title: 'What a check adds to a request',
  contenders: SIDES,
  async run(options) {
    const rows: string[][] = []
    for (const isFar of [false, true]) {
      const samples = await interleave(
        SIDES,
        async (side, defer) =>
          withRedis<typeof CheckLatency>('check-latency', await database(side, 1000, defer, isFar), defer),
        { starts: 1, rounds: 9, warmUpMs: 3000, roundMs: 900 },
        options,
      )
      const roundTrip = median([...samples.values()].flat().map((sample) => sample.roundTrip))
      for (const [figure, moment] of MOMENTS) {
        const ms = (side: Side): number[] => column(samples, side, (sample) => sample[figure])
        const added = ms('following').map((time, round) => time - (ms('not-following')[round] as number))
        rows.push([
          `${isFar ? 'Distant' : 'On loopback'}, ${moment}`,
          number(roundTrip, 2),
          ...[...SIDES.map(ms), added].map((values) => spread(values, 2)),
        ])
      }
    }
    const head = ['PostgreSQL', '`SELECT 1`, ms', 'Not following, ms', 'Following, ms', 'Added, ms']
    return { tables: [{ head, rows }], notes: [] }
  },
}

const LAGS = { 'lag-0': 0, 'lag-1s': '1s' } as const
const LAG_NAMES = Object.keys(LAGS) as (keyof typeof LAGS)[]
/** Requests per second. The idle fleet comes last, to show that it falls silent after traffic. */
const LOADS = [2000, 500, 100, 0]

export const checkFleet: Case = {
  title: 'Checks from 100 servers',
  contenders: LAG_NAMES,
  async run(options) {
    const fleet = { servers: options.quick ? 5 : 100, loads: LOADS, updatesPerSecond: 10 }
    const samples = await interleave(
      LAG_NAMES,
      async (name, defer) => {
        const config = { ...(await database('following', 1000, defer)), ...fleet, maxLag: LAGS[name] }
        return withRedis<typeof CheckFleet>('check-fleet', config, defer)
      },
      { starts: 1, rounds: 3, warmUpMs: 2000, roundMs: 2000 },
      options,
    )
    const rows = [...samples].flatMap(([name, rounds]) =>
      LOADS.map((load, at) => [
        `\`maxLag\` of ${LAGS[name]}`,
        number(load),
        ...(['requests', 'checks', 'statements'] as const).map((figure) =>
          number(median(rounds.map((sample) => (sample[at] as CheckFleet.Rates)[figure]))),
        ),
      ]),
    )
    const head = ['Per second', 'Requests sent', 'Requests answered', 'Checks', 'Statements']
    return { tables: [{ head, rows }], notes: [] }
  },
}
