import { setTimeout } from 'node:timers/promises'
import { startRedis } from '../../services/redis.js'
import { Checker } from './checker.js'
import { Fleet, PROFILES } from './fleet.js'
import { followedDatabase } from './postgres.js'
import { now } from './protocol.js'
import { type Random, seeded } from './random.js'
import { awhile, type Faults, TOPOLOGIES } from './topologies.js'

/** Time for the last fault to be mended and for the servers to finish. */
const GRACE_MS = 120_000
/** A write that resolves later than this after a fault began was sent during it. */
const LONGEST_WRITE_MS = 1000
const DELIVERY_PATIENCE_MS = 15_000
const HEAP_SLACK_MB = 4
const LOSES_PERMITS = /^(FLUSHALL|evict|restart|fail over)/

export interface ChaosOptions {
  topology: keyof typeof TOPOLOGIES
  /** The servers' client library. Default ioredis. */
  library?: 'ioredis' | 'node-redis'
  seed: string
  seconds: number
  /** Ends the run early once there are this many. Fewer is a failure. */
  reads?: number
  sabotage?: boolean
  /** The servers follow PostgreSQL, and the writers are other processes, which never call the cache. */
  postgres?: boolean
  /** No server uses push, so Redis never has a list of permits. */
  withoutPush?: boolean
  /** Keeps to the faults whose names include this. */
  only?: string
  log?(line: string): void
}

export async function runChaos(options: ChaosOptions) {
  const { seed, sabotage = false } = options
  const topology = await TOPOLOGIES[options.topology](PROFILES.length)
  const followed = options.postgres ? await followedDatabase(PROFILES.length) : undefined
  const database = followed ?? (await startRedis())
  const fleet = new Fleet(new Checker(options.postgres), (place) => ({
    seed,
    sabotage,
    library: options.library ?? 'ioredis',
    ...(options.withoutPush && { catchUp: 'request' }),
    connection: topology.connectionOf(place),
    databasePort: database.port,
    checkPort: followed?.checkPortOf(place),
  }))
  const places = [...PROFILES.keys()]
  const applied: Record<string, number> = {}
  const overrun = new AbortController()
  const start = now()

  /** The checker excuses what is undelivered, so a fault that must not stop deliveries waits for one. */
  const nextDelivery = async (): Promise<void> => {
    const since = now()
    while (fleet.deliveredAt < since + LONGEST_WRITE_MS) {
      if (now() > since + DELIVERY_PATIENCE_MS)
        return void fleet.problems.push('invalidations stopped while a slot was open')
      await setTimeout(50)
    }
  }

  const play = async (): Promise<void> => {
    await Promise.all(places.map((place) => fleet.start(place)))
    if (followed) fleet.startWriters()
    const faults = { ...topology.faults, ...serverFaults(fleet), ...followed?.faults(fleet, topology) }
    const names = Object.keys(faults).filter((name) => name.includes(options.only ?? ''))
    if (names.length === 0)
      throw new Error(`No fault of ${options.topology} has "${options.only}" in its name.`)
    const random = seeded(seed)
    const end = now() + options.seconds * 1000
    // Drawn without replacement, so that every kind has its turn.
    let deck: string[] = []
    while (now() < end && fleet.reads < (options.reads ?? Infinity) && !overrun.signal.aborted) {
      await awhile(random)
      if (deck.length === 0) deck = [...names]
      const [name] = deck.splice(random.below(deck.length), 1)
      options.log?.(
        `${((now() - start) / 1000).toFixed(1)} s, ${fleet.reads} reads, ${fleet.checker.verdicts.violation} violations: ${name}`,
      )
      const loss = { from: now(), to: Infinity }
      if (LOSES_PERMITS.test(name)) fleet.checker.losses.push(loss)
      await faults[name](random, nextDelivery)
      loss.to = now()
      applied[name] = (applied[name] ?? 0) + 1
    }
    await fleet.finish()
  }

  try {
    const limit = setTimeout(options.seconds * 1000 + GRACE_MS, undefined, { signal: overrun.signal })
    await Promise.race([play(), limit.then(() => fleet.problems.push('the run did not end in time'))])
  } finally {
    overrun.abort()
    await fleet.killAll()
    await Promise.all([topology.stop(), database.stop()])
  }

  const { reads, counts, checker } = fleet
  const heapMb = [...fleet.heaps.values()].filter((samples) => samples.length >= 20).map(earlyAndLate)
  const problems = [...checker.violations, ...fleet.problems.slice(0, 20)]
  if (heapMb.some(([early, late]) => late > early + HEAP_SLACK_MB)) problems.push('a heap grew')
  if (reads < (options.reads ?? 1)) problems.push(`only ${reads} reads were made`)
  if (followed && !counts.commits) problems.push('no write was committed')
  const seconds = Math.round((now() - start) / 1000)
  return { seconds, reads, verdicts: checker.verdicts, faults: applied, counts, heapMb, problems }
}

function serverFaults(fleet: Fleet): Faults {
  return {
    async 'pause a server'(random: Random) {
      const place = random.below(PROFILES.length)
      fleet.signal(place, 'SIGSTOP')
      await awhile(random)
      fleet.signal(place, 'SIGCONT')
    },
    'kill a server': (random) => fleet.replace(random),
  }
}

/** The median heap of the second and of the last quarter of a server's life. */
function earlyAndLate(samples: number[]): number[] {
  const quarter = Math.floor(samples.length / 4)
  return [samples.slice(quarter, 2 * quarter), samples.slice(-quarter)].map((part) =>
    Number((part.toSorted((a, b) => a - b)[quarter >> 1] / 2 ** 20).toFixed(1)),
  )
}
