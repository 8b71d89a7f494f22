import { parseArgs } from 'node:util'
import { runChaos } from './run.js'
import { TOPOLOGIES } from './topologies.js'

const USAGE = `Usage: npm run chaos -- [options]
  --topology <name>     standalone, sentinel, cluster or all (default)
  --client <name>       ioredis (default) or node-redis
  --seed <text>         fixes the fault schedule and the servers' choices (default 1)
  --duration <seconds>  for each topology (default 30)
  --reads <count>       for each topology: stop at this many, and fail with fewer
  --postgres            the servers follow PostgreSQL, and no writer calls the cache
  --without-push        no server uses push (by default, three of the five do)
  --only <text>         keep to the faults with this in their names
  --sabotage            make the servers ignore the log, or their checks, which must fail
  --verbose             print each fault`

function refuse(problem: string): never {
  console.error(`${problem}\n${USAGE}`)
  process.exit(2)
}

function parse() {
  try {
    return parseArgs({
      options: {
        topology: { type: 'string', default: 'all' },
        client: { type: 'string', default: 'ioredis' },
        seed: { type: 'string', default: '1' },
        duration: { type: 'string', default: '30' },
        reads: { type: 'string' },
        'without-push': { type: 'boolean' },
        postgres: { type: 'boolean' },
        only: { type: 'string' },
        sabotage: { type: 'boolean' },
        verbose: { type: 'boolean' },
        help: { type: 'boolean' },
      },
    }).values
  } catch (thrown) {
    return refuse((thrown as Error).message)
  }
}

const {
  topology,
  client,
  seed,
  duration,
  reads,
  'without-push': withoutPush,
  postgres,
  only,
  sabotage,
  verbose,
  help,
} = parse()
if (help) {
  console.log(USAGE)
  process.exit(0)
}
const names = (Object.keys(TOPOLOGIES) as (keyof typeof TOPOLOGIES)[]).filter((name) =>
  [name, 'all'].includes(topology),
)
if (names.length === 0) refuse(`There is no topology ${JSON.stringify(topology)}.`)
if (client !== 'ioredis' && client !== 'node-redis') refuse('--client takes ioredis or node-redis.')
if (![duration, reads ?? 1].every((given) => Number(given) > 0 && Number.isFinite(Number(given))))
  refuse('--duration and --reads take positive numbers.')

for (const name of names) {
  const result = await runChaos({
    topology: name,
    library: client,
    seed,
    seconds: Number(duration),
    reads: reads === undefined ? undefined : Number(reads),
    withoutPush,
    postgres,
    only,
    sabotage,
    log: verbose ? console.log : undefined,
  })
  console.log(`${name}, seed ${seed}: ${result.problems.length === 0 ? 'passed' : 'FAILED'}`, result)
  if (result.problems.length > 0) process.exitCode = 1
}
