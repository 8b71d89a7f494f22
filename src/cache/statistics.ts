import type { BoundLoader } from '../definition/bound-loader.js'
import type { Memory } from '../memory/memory.js'
import type { HitTallies } from '../observe/hit-tally.js'
import { countPush, formatPush, type PushStats } from '../observe/push-stats.js'
import { Counters, formatTable, type Stats } from '../observe/stats.js'
import type { Runtime } from '../runtime.js'

/** Starts counting and, with `statsLog`, logging. Returns the cache's methods that give the counts. */
export function statistics(
  { settings: { statsLog, audit }, clock, observers, shutdown }: Runtime,
  loaders: ReadonlyMap<string, BoundLoader>,
  memory: Memory,
  tallies: HitTallies,
): { stats(): Stats; pushStats(): PushStats } {
  const counters = new Counters(loaders.keys(), audit > 0)
  observers.subscribe(counters.listener)
  const push: PushStats = {
    catchUps: { made: 0, skipped: 0 },
    waits: { count: 0, expired: 0, totalTime: 0, longest: 0, slowest: undefined },
  }
  observers.subscribe((event) => countPush(push, event))
  const stats = (): Stats => {
    tallies.flush()
    memory.tidy(clock.now())
    return counters.snapshot((name) => (loaders.get(name) as BoundLoader).table)
  }
  const methods = { stats, pushStats: () => structuredClone(push) }
  if (!statsLog) return methods

  const log = async (): Promise<void> => {
    shutdown.schedule(log, statsLog.every)
    try {
      await statsLog.log([formatTable(stats()), ...formatPush(push)].join('\n'))
    } catch (thrown) {
      observers.reportThrown('statsLog.log', thrown)
    }
  }
  shutdown.schedule(log, statsLog.every)
  return methods
}
