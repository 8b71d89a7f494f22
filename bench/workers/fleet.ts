import { createCache } from 'freshloader'
import { redisStore } from 'freshloader/redis'
import { connect } from '../contenders/contender.js'
import type { Runner } from '../harness/interleave.js'
import { range, seeded } from '../harness/statistics.js'
import { atRate } from '../harness/timing.js'

export interface Config {
  readonly port: number
  readonly catchUp: 'push' | 'request'
  readonly caches: number
  readonly requestsPerSecond: number
  readonly requestsPerWrite: number
}

/** Many caches, each with its own connection, get requests at a fixed rate. A sample is Redis's CPU for a request, in µs. */
export async function start({
  port,
  catchUp,
  caches: count,
  requestsPerSecond,
  requestsPerWrite,
}: Config): Promise<Runner<number>> {
  const faults: unknown[] = []
  const onError = (error: unknown): void => void faults.push(error)
  const clients = await Promise.all(range(count).map(() => connect({ port })))
  const caches = clients.map((client) =>
    createCache({ namespace: 'bench', store: redisStore(client), catchUp, storeTimeout: '10s', onError }),
  )
  const meter = await connect({ port })
  const seconds = async (): Promise<number> =>
    [...(await meter.info('cpu')).matchAll(/used_cpu_(?:sys|user):([\d.]+)/g)].reduce(
      (sum, [, used]) => sum + Number(used),
      0,
    )
  const random = seeded(1)
  let sent = 0

  const request = async (): Promise<void> => {
    const cache = caches[Math.floor(random() * count)] as (typeof caches)[number]
    const writes = ++sent % requestsPerWrite === 0
    await cache.forRequest()
    if (writes) await cache.invalidate({ user: sent })
  }
  const run = (ms: number): Promise<number> => atRate(requestsPerSecond, ms, request)
  return {
    async round(ms) {
      // Permits run out between rounds, so the fleet gets going before the meter starts.
      await run(ms / 3)
      const before = await seconds()
      const requests = await run(ms)
      return (1e6 * ((await seconds()) - before)) / requests
    },
    async verify() {
      if (faults.length > 0) throw faults[0]
      return ''
    },
  }
}
