import type { Runner } from '../harness/interleave.js'
import { median } from '../harness/statistics.js'
import { type Config, poolAt, startServer, UPDATE_ONE } from './items.js'

/** Medians, in milliseconds. */
export interface Sample {
  readonly roundTrip: number
  readonly quiet: number
  readonly afterCommit: number
}

/** One request at a time, each with one memory hit. */
export async function start(config: Config): Promise<Runner<Sample>> {
  const pool = poolAt(config.databaseUrl)
  const { request, verify } = await startServer(pool, config)

  const typical = async (
    ms: number,
    work: () => Promise<unknown>,
    before?: () => unknown,
  ): Promise<number> => {
    const times: number[] = []
    for (const began = performance.now(); performance.now() - began < ms; ) {
      await before?.()
      const sent = performance.now()
      await work()
      times.push(performance.now() - sent)
    }
    return median(times)
  }
  const hit = (): Promise<unknown> => request(0)
  const updateAnother = (): Promise<unknown> => pool.query(UPDATE_ONE, [1])
  return {
    round: async (ms) => ({
      roundTrip: await typical(ms / 3, () => pool.query('select 1')),
      quiet: await typical(ms / 3, hit),
      afterCommit: await typical(ms / 3, hit, updateAnother),
    }),
    verify,
  }
}
