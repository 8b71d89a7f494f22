import { existsSync, mkdirSync } from 'node:fs'
import { resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'
import { bulkUpdate, checkFleet, checkLatency, rowUpdates } from './cases/following.js'
import { growth } from './cases/growth.js'
import { hitRate } from './cases/hit-rate.js'
import { http, plainSql } from './cases/http.js'
import { memory } from './cases/memory.js'
import { fleet, writes } from './cases/permits.js'
import { probes } from './cases/probes.js'
import { responses } from './cases/responses.js'
import { forRequest, invalidation } from './cases/scaling.js'
import { cold, hits, latency, load, redis } from './cases/throughput.js'
import type { Case, Options, Result } from './harness/case.js'
import { machine } from './report/machine.js'
import { render } from './report/markdown.js'
import { publish } from './report/publish.js'

const CASES: Record<string, Case> = {
  hits,
  load,
  redis,
  cold,
  http,
  'plain-sql': plainSql,
  responses,
  'row-updates': rowUpdates,
  'bulk-update': bulkUpdate,
  'check-latency': checkLatency,
  'check-fleet': checkFleet,
  latency,
  writes,
  fleet,
  invalidation,
  'for-request': forRequest,
  growth,
  memory,
  'hit-rate': hitRate,
  probes,
}
const UNTIMED = [fleet, checkFleet, memory, hitRate, probes]

const HELP = `Usage: npm run bench -- [case ...] [options]

  --quick           Tiny rounds and sizes: shows that a case works, and measures nothing
  --only a,b        Runs these contenders alone
  --rounds n        Measured rounds for each set of processes
  --profile name    Runs one contender, and writes a CPU profile of its measured rounds
  --trace file      A trace for hit-rate: big-endian 32-bit keys, plain or .xz. May be repeated
  --write           Updates docs/benchmarks.md and docs/benchmarks.svg. Only for full runs
  --out directory   Writes those two files, and profiles, there instead

Cases, with their contenders. Default: all.

${Object.entries(CASES)
  .map(([name, { contenders }]) => `  ${name.padEnd(15)}${contenders.join(', ')}`)
  .join('\n')}`

function refuse(message: string): never {
  console.error(`${message}\n\n${HELP}`)
  process.exit(2)
}

const FLAGS = {
  help: { type: 'boolean' },
  quick: { type: 'boolean' },
  write: { type: 'boolean' },
  only: { type: 'string' },
  rounds: { type: 'string' },
  profile: { type: 'string' },
  out: { type: 'string' },
  trace: { type: 'string', multiple: true },
} as const

function parse(): ReturnType<typeof parseArgs<{ options: typeof FLAGS; allowPositionals: true }>> {
  try {
    return parseArgs({ options: FLAGS, allowPositionals: true })
  } catch (error) {
    refuse((error as Error).message)
  }
}

const { values: flags, positionals } = parse()
if (flags.help) {
  console.log(HELP)
  process.exit(0)
}

// npm runs this in bench/, and says where it was called.
const fromCaller = (path: string): string => resolve(process.env.INIT_CWD ?? '.', path)
const cases = (positionals.length > 0 ? positionals : Object.keys(CASES)).map((name): [string, Case] => [
  name,
  Object.hasOwn(CASES, name) ? (CASES[name] as Case) : refuse(`There is no case "${name}".`),
])
const only = flags.profile ? [flags.profile] : flags.only?.split(',')
const traces = (flags.trace ?? []).map(fromCaller)

for (const name of only ?? []) {
  if (!cases.some(([, { contenders }]) => contenders.includes(name))) refuse(`No chosen case has "${name}".`)
}
for (const path of traces) if (!existsSync(path)) refuse(`There is no trace at ${path}.`)
if (flags.rounds !== undefined && !/^[1-9]\d*$/.test(flags.rounds))
  refuse('--rounds takes a whole number above 0.')
if (flags.profile && cases.some(([, chosen]) => UNTIMED.includes(chosen)))
  refuse('--profile needs a timed case.')
if (flags.write && !flags.out) {
  if (flags.quick || only) refuse('--write takes only full runs. For a trial, use --out.')
  if (traces.length === 0 && cases.some(([, chosen]) => chosen === hitRate))
    refuse('--write needs --trace for hit-rate.')
}
if (!existsSync(new URL('../dist/index.js', import.meta.url)))
  refuse('The package is not built. Run npm run build.')

const docs = flags.write ? fileURLToPath(new URL('../docs', import.meta.url)) : undefined
const directory = flags.out ? fromCaller(flags.out) : docs
if (directory) mkdirSync(directory, { recursive: true })

function report(name: string, title: string, result: Result): void {
  console.log(`## ${title}\n\n${render(result)}\n`)
  if (directory) publish(directory, name, title, result, Object.keys(CASES))
}

if (flags.quick) console.log('This is a quick run: its figures mean nothing.\n')
report('machine', 'Hardware and versions', machine())

for (const [name, { title, contenders, run }] of cases) {
  if (only && !contenders.some((contender) => only.includes(contender))) continue
  const file = resolve(directory ?? fromCaller('.'), `${name}-${flags.profile}.cpuprofile`)
  const options: Options = {
    quick: flags.quick ?? false,
    only,
    rounds: flags.rounds ? Number(flags.rounds) : undefined,
    profile: flags.profile ? { name: flags.profile, file } : undefined,
    traces,
  }
  const began = performance.now()
  try {
    report(name, title, await run(options))
    console.error(`${name} took ${Math.round((performance.now() - began) / 1000)} s.\n`)
  } catch (error) {
    console.error(`${name} failed.`, error)
    process.exitCode = 1
  }
}
