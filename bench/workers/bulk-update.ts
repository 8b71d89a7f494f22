import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { MAX_ENTRIES } from '../contenders/contender.js'
import type { Runner } from '../harness/interleave.js'
import { seeded } from '../harness/statistics.js'
import { timed } from '../harness/timing.js'
import { inChunks } from './fresh.js'
import { type Config, poolAt, startServer } from './items.js'

/** In milliseconds. */
export interface Sample {
  readonly update: number
  readonly stall: number
  readonly slowestRequest: number
}

const PAUSE_MS = 5
/** Requests go on for this long after the commit, while the server frees what it has dropped. */
const AFTERMATH_MS = 1000

/** One statement updates every row, beside a server with a full cache that answers one request at a time. */
export async function start(config: Config): Promise<Runner<Sample>> {
  const pool = poolAt(config.databaseUrl)
  const { cache, request, verify } = await startServer(pool, config)
  const entries = Math.min(MAX_ENTRIES, config.rows / 10)
  const random = seeded(1)
  let updates = 0

  return {
    async round() {
      await inChunks(entries, async (ids) => (await cache.forRequest()).item.loadMany(ids))
      await pool.query('vacuum items')
      await pool.query('checkpoint')
      globalThis.gc?.()

      let [update, slowestRequest, until] = [0, 0, Infinity]
      const write = async (): Promise<void> => {
        const began = performance.now()
        await pool.query('update items set count = count + 1')
        update = performance.now() - began
        until = performance.now() + AFTERMATH_MS
        updates++
      }
      const read = async (): Promise<void> => {
        for (; performance.now() < until; await sleep(PAUSE_MS)) {
          const [sent, committed] = [performance.now(), updates]
          const item = await request(Math.floor(random() * entries))
          slowestRequest = Math.max(slowestRequest, performance.now() - sent)
          if (config.follows) assert.ok(item && item.count >= committed, 'A read was stale.')
        }
      }
      const { stall } = await timed(() => Promise.all([write(), read()]))
      return { update, stall, slowestRequest }
    },
    verify,
  }
}
