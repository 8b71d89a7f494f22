// One application server. It reads and writes until told to stop, and reports all that it saw.
import { setTimeout } from 'node:timers/promises'
import { postgresChanges } from 'freshloader/postgres'
import { redisStore } from 'freshloader/redis'
import { type LogPage, type StoreMiddleware, withMiddleware } from 'freshloader/store'
import * as ioredis6 from 'ioredis'
import * as ioredis5 from 'ioredis5'
import pg from 'pg'
import { createNodeRedis } from '../support/node-redis.js'
import { blinded } from './blinded.js'
import { blankReport, now, postgresAt, type Row, type ServerConfig } from './protocol.js'
import { seeded } from './random.js'
import { type Change, type Database, SourceDown, workload } from './workload.js'

const READERS = 3
const GLANCES = 40
const HUNG_AFTER_MS = 10_000

const config: ServerConfig = JSON.parse(process.argv[2])
const random = seeded(`${config.seed} ${config.id}`)
const follows = config.checkPort !== undefined
let report = blankReport()
let running = true
let catchUpFailed = false
let skips = 0
let failedCatchUps = 0
let isCheckFailing = false
let failedChecks = 0
let storeReads = 0
let lastInvalidatedAt = 0
const undelivered = new Map<Change, number>()

function count(name: string, amount = 1): void {
  report.counts[name] = (report.counts[name] ?? 0) + amount
}

function record({ rows }: Change, delivered: boolean): void {
  for (const { id, version } of rows) report.writes.push({ row: id, version, at: now(), delivered })
}

/** An undelivered invalidation has landed once a later call that covers it succeeds. */
const watch: StoreMiddleware = async (call, next) => {
  const sentAt = now()
  if (call.method === 'read') storeReads++
  const result = await next()
  for (const [change, since] of undelivered) {
    if (call.method !== 'invalidate' || sentAt < since) continue
    const covers = [change.subject, change.subject.split(':')[0], '*']
    if (!covers.some((subject) => call.args[1].subjects.includes(subject))) continue
    undelivered.delete(change)
    record(change, true)
  }
  return config.sabotage && !follows && call.method === 'catchUp'
    ? { ...result, records: [] as LogPage['records'] }
    : result
}

function counters(): Database {
  const redis = new Redis({ host: '127.0.0.1', port: config.databasePort })
  return {
    versions: async (ids) => (await redis.mget(ids.map(String))).map(Number),
    raise: (id) => redis.incr(String(id)),
  }
}

function postgres(): Database {
  const [rows, checks] = [config.databasePort, config.checkPort].map((port) =>
    new pg.Pool({ ...postgresAt(port), max: 4 }).on('error', () => {}),
  )
  const select =
    'SELECT version FROM unnest($1::int[]) WITH ORDINALITY given (id, place) JOIN counters USING (id) ORDER BY place'
  // Short times, so that checks time out and records are pruned within one fault.
  const options = { maxLag: config.maxLag, timeout: 500, keepFor: 1000 }
  return {
    versions: (ids) =>
      rows.query(select, [ids]).then(
        (result) => result.rows.map((row) => row.version),
        (cause) => Promise.reject(new SourceDown('', { cause })),
      ),
    changes: postgresChanges(config.sabotage ? blinded(checks) : checks, options),
  }
}

const { Redis, Cluster } = (config.version === 5 ? ioredis5 : ioredis6) as typeof ioredis6
const { connection } = config
const retryStrategy = (): number => 100
const client =
  config.library === 'node-redis'
    ? await createNodeRedis(config.version, connection).connect()
    : 'seeds' in connection
      ? new Cluster(connection.seeds)
      : new Redis({ ...connection, retryStrategy })
client.on('error', () => {})
const database = follows ? postgres() : counters()
const store = withMiddleware(redisStore(client, { logLength: 100 }), watch)
const { cache, open, read, reread, respond, pickPage, write } = workload(config, store, database, random)

cache.observe((event) => {
  if (event.type === 'catch-up') {
    catchUpFailed = !event.ok
    if (!event.ok) failedCatchUps++
  } else if (event.type === 'check') {
    isCheckFailing = !event.ok
    if (!event.ok) failedChecks++
    count(event.ok ? 'checks' : 'failed checks')
  } else if (event.type === 'invalidate' && event.origin === 'local') lastInvalidatedAt = now()
  else if (event.type === 'catch-up-skipped') skips++
  else if (event.type === 'permit-wait')
    count(event.expired ? 'waits for a permit to run out' : 'other waits for permits')
  else if (event.type === 'error') count(event.error.code)
  else if (event.type === 'hit')
    count(event.loader === '$responses' ? 'response hits' : `${event.level} hits`, event.count)
  else if (event.type === 'join' && event.loader === '$responses') count('waits for a response')
  else if (event.type === 'fetch') count('IDs fetched', event.size)
  else if (event.type === 'refresh' || event.type === 'stale' || event.type === 'discard')
    count(event.type, event.count)
})

function failed(reason: unknown): void {
  if (reason instanceof SourceDown) count('planned source errors')
  else report.problems.push(`unexpected error: ${(reason as Error).stack}`)
}

/** Call it as a request starts. The function that it returns says whether checks were failing then, or have since. */
function watchChecks(): () => boolean {
  const [wasFailing, before] = [isCheckFailing, failedChecks]
  return () => wasFailing || failedChecks > before
}

async function request(): Promise<void> {
  const startedAt = now()
  const before = skips
  const checkFailed = watchChecks()
  const opening = open()
  const skippedCatchUp = skips > before
  const loaders = await opening
  count(skippedCatchUp ? 'requests under a permit' : 'other requests')
  const entry = { startedAt, catchUpFailed, skippedCatchUp, checkFailed: checkFailed(), seen: [] as number[] }
  for (const result of await read(loaders)) {
    if (result.status === 'rejected') failed(result.reason)
    else {
      report.reads++
      for (const row of [result.value].flat() as Row[]) entry.seen.push(row.id, row.version)
    }
  }
  report.requests.push(entry)
}

/** The plugin makes the request, so what its catch-up did is taken from the server's events meanwhile. */
async function response(page: number): Promise<void> {
  const [startedAt, skipsBefore, failuresBefore] = [now(), skips, failedCatchUps]
  const checkFailed = watchChecks()
  const seen = (await respond(page)).flatMap(({ id, version }) => [id, version])
  report.reads++
  const failed = catchUpFailed || failedCatchUps > failuresBefore
  report.requests.push({
    startedAt,
    catchUpFailed: failed,
    skippedCatchUp: !failed && skips > skipsBefore,
    checkFailed: checkFailed(),
    seen,
  })
}

/** Two requests for one page, so that after a write the second waits for the first to run the query. */
async function responses(): Promise<void> {
  const page = pickPage()
  const later = setTimeout(random.below(3)).then(() => response(page))
  await Promise.all([response(page).catch(failed), later.catch(failed)])
}

async function mutation(): Promise<void> {
  const loaders = await open()
  await reread(loaders, 0)
  const change = await write()
  record(change, change.delivered)
  count(change.delivered ? 'invalidations delivered' : 'invalidations undelivered at first')
  if (!change.delivered) undelivered.set(change, lastInvalidatedAt)
  const [{ id, version }] = change.rows
  const seen = (await reread(loaders, id)) as Row
  if (seen.version < version) report.problems.push(`a request missed its own write to row ${id}`)
}

async function repeat(work: () => Promise<void>, pause: number): Promise<void> {
  while (running) {
    const before = storeReads
    const hung = (): number =>
      report.problems.push(`a ${work.name} hung, over ${storeReads - before} reads of the store`)
    const watchdog = globalThis.setTimeout(hung, HUNG_AFTER_MS)
    await work().catch(failed)
    clearTimeout(watchdog)
    await setTimeout(random.below(pause))
  }
}

let reports = 0
function send(then = (): void => {}): void {
  if (++reports % 20 === 0) {
    globalThis.gc?.()
    report.heap = process.memoryUsage().heapUsed
  }
  process.send?.({ ...report, at: now() }, then)
  report = blankReport()
}

process.on('message', () => {
  running = false
})
process.on('disconnect', () => process.exit(1))
setInterval(send, 100)

// Requests that read nothing keep the writes outnumbered, as they are in a real application, so that permits pay.
const glance = async (): Promise<void> => void (await Promise.all(Array.from({ length: GLANCES }, open)))
const readers = Array.from({ length: READERS }, () => repeat(request, 10))
await Promise.all([follows || repeat(mutation, 30), repeat(glance, 20), repeat(responses, 10), ...readers])
// The faults are over, so the cache must deliver what is left without any prompting.
for (let waited = 0; undelivered.size > 0 && waited < 20_000; waited += 50) await setTimeout(50)
if (undelivered.size > 0) report.problems.push(`${undelivered.size} invalidations never landed`)
await cache.close()
send(() => process.exit(0))
