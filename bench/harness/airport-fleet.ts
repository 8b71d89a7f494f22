import pg from 'pg'
import { Pool } from 'undici'
import type { Sql } from '../../example-server/database/connect.js'
import { startPostgres } from '../../services/postgres.js'
import { startRedis } from '../../services/redis.js'
import { number } from '../report/format.js'
import type * as Server from '../workers/airport-server.js'
import type { Defer, Entrant } from './interleave.js'
import { median, quantile, sum } from './statistics.js'
import type { Ids, Load } from './traffic.js'
import { startWorker, type Worker } from './worker.js'

// What the cases over HTTP share. It runs in the main process, and starts the workers.

export type Sample = Load & { readonly rows: number }

/** What the clients of a case do. */
export interface Workload {
  /** Warms the caches, and returns a digest of the answers. */
  warm(servers: readonly Pool[], ids: Ids): Promise<string>
  /** `sql` reaches the database behind the servers' backs. */
  traffic(servers: readonly Pool[], ids: Ids, writeShare: number, sql: Sql): (ms: number) => Promise<Load>
}

/** `limit` is the most IDs of each kind that the traffic uses. */
async function seedDatabase(url: string, limit: number | null): Promise<Ids> {
  // Imported late, so that the other cases run without the example.
  const { connect } = await import('../../example-server/database/connect.js')
  const { seed } = await import('../../example-server/database/seed.js')
  const db = await connect(url)
  try {
    await seed(db)
    const ids = async (select: string): Promise<string[]> =>
      (await db.query<{ id: string }>(`${select} order by id limit $1`, [limit])).map(({ id }) => id)
    return {
      airport: await ids('select ident as id from airports'),
      region: await ids('select code as id from regions'),
      country: await ids('select code as id from countries'),
    }
  } finally {
    await db.close()
  }
}

/** Each contender has its own PostgreSQL, Redis and two servers. So only one that follows has our triggers. */
export async function startFleet(
  setup: Server.Setup,
  workload: Workload,
  quick: boolean,
  defer: Defer,
): Promise<Entrant<Sample>> {
  const postgres = await startPostgres()
  defer(postgres.stop)
  const redis = await startRedis()
  defer(() => redis.stop())
  const ids = await seedDatabase(postgres.url, quick ? 100 : null)

  const open = async (): Promise<[Worker<Server.Api>, Pool]> => {
    const config = { ...setup, port: redis.port, databaseUrl: postgres.url }
    const server = await startWorker<typeof Server>('airport-server', config)
    defer(server.stop)
    const pool = new Pool(await server.api.origin(), { keepAliveTimeout: 600_000 })
    defer(() => pool.destroy())
    return [server, pool]
  }
  const [[first, firstPool], [second, secondPool]] = await Promise.all([open(), open()])

  const digest = await workload.warm([firstPool, secondPool], ids)
  // Connections stay open while the other contenders have their rounds.
  const direct = new pg.Pool({ connectionString: postgres.url, idleTimeoutMillis: 0 }).on('error', () => {})
  defer(() => direct.end())
  const sql: Sql = { query: async (text, parameters) => (await direct.query(text, parameters)).rows }
  // A quick run is too short to meet a write at 1%.
  const run = workload.traffic([firstPool, secondPool], ids, quick ? 0.2 : 0.01, sql)
  return {
    ...first,
    api: {
      round: async (ms) => ({
        ...(await run(ms)),
        rows: (await first.api.takeRows()) + (await second.api.takeRows()),
      }),
      verify: async () => digest,
    },
  }
}

export const speedOf = ({ latencies, seconds }: Sample): number => latencies.length / seconds

export const TOTALS = ['Rows fetched per 1,000 requests', 'p50, ms', 'p99, ms', 'Stale reads']

/** The cells under `TOTALS`, over all of a contender's rounds. */
export function totalsOf(samples: readonly Sample[]): string[] {
  const latencies = samples.flatMap((sample) => sample.latencies)
  const total = (figure: 'rows' | 'stale' | 'writes'): number => sum(samples.map((sample) => sample[figure]))
  return [
    number((1000 * total('rows')) / latencies.length),
    number(median(latencies), 1),
    number(quantile(latencies, 0.99), 1),
    `${number(total('stale'))} of ${number(latencies.length - total('writes'))}`,
  ]
}
