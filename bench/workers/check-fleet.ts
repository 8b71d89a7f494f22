import type { Duration } from 'freshloader'
import type { Runner } from '../harness/interleave.js'
import { range, seeded } from '../harness/statistics.js'
import { atRate } from '../harness/timing.js'
import { type Config, poolAt, type Queryable, type Server, startServer, UPDATE_ONE } from './items.js'

export interface Fleet extends Config {
  readonly servers: number
  readonly maxLag: Duration
  /** Requests per second, for the whole fleet. */
  readonly loads: readonly number[]
  readonly updatesPerSecond: number
}

/** Per second, for the whole fleet. */
export interface Rates {
  readonly requests: number
  readonly checks: number
  /** All that the caches sent to PostgreSQL. */
  readonly statements: number
}

/** Many caches, each with a pool of its own, get requests that read nothing. A sample has the rates at each load. */
export async function start(config: Fleet): Promise<Runner<Rates[]>> {
  const total = { requests: 0, checks: 0, statements: 0 }
  const servers: Server[] = []
  for (const _ of range(config.servers)) {
    const pool = poolAt(config.databaseUrl)
    const counted: Queryable = {
      query(text, values) {
        total.statements++
        return pool.query(text, values)
      },
    }
    const server = await startServer(counted, config, config.maxLag)
    server.cache.observe(({ type }) => {
      if (type === 'check') total.checks++
    })
    servers.push(server)
  }
  const writer = poolAt(config.databaseUrl)
  const random = seeded(1)
  const below = (count: number): number => Math.floor(random() * count)

  const request = async (): Promise<void> => {
    await servers[below(servers.length)]?.cache.forRequest()
    total.requests++
  }
  const run = (load: number, ms: number): Promise<unknown> =>
    Promise.all([
      atRate(load, ms, request),
      atRate(config.updatesPerSecond, ms, () => writer.query(UPDATE_ONE, [below(config.rows)])),
    ])

  return {
    async round(ms) {
      const sample: Rates[] = []
      for (const load of config.loads) {
        // The fleet gets used to each load before the meter starts.
        await run(load, ms / 2)
        const [began, before] = [performance.now(), { ...total }]
        await run(load, ms)
        const seconds = (performance.now() - began) / 1000
        const rate = (figure: keyof Rates): number => (total[figure] - before[figure]) / seconds
        sample.push({ requests: rate('requests'), checks: rate('checks'), statements: rate('statements') })
      }
      return sample
    },
    verify: async () => (await Promise.all(servers.map(({ verify }) => verify()))).join(''),
  }
}
