// A job that writes to PostgreSQL and knows of no cache. After a while it is killed, straight after a commit.
import { setTimeout } from 'node:timers/promises'
import pg from 'pg'
import { blankReport, now, postgresAt, ROWS, type Row, type WriterConfig } from './protocol.js'
import { seeded } from './random.js'

const CONNECTIONS = 3

const config: WriterConfig = JSON.parse(process.argv[2])
const random = seeded(`${config.seed} ${config.id}`)
const diesAt = now() + 2000 + random.below(6000)
const pool = new pg.Pool(postgresAt(config.databasePort))
pool.on('error', () => {})
pool.on('connect', (client) => client.on('error', () => {}))
let report = blankReport()

function count(name: string): void {
  report.counts[name] = (report.counts[name] ?? 0) + 1
}

function send(then = (): void => {}): void {
  process.send?.({ ...report, at: now() }, then)
  report = blankReport()
}

/** Resolves with the rows that it has committed. */
async function write(client: pg.PoolClient): Promise<Row[]> {
  // Locked in order, so that writers cannot deadlock.
  const raise = async (first: number, length: number): Promise<Row[]> => {
    const text = `UPDATE counters SET version = version + 1
      WHERE id IN (SELECT id FROM counters WHERE id >= $1 AND id < $2 ORDER BY id FOR UPDATE) RETURNING id, version`
    return (await client.query(text, [first, first + length])).rows
  }
  const kind = random.fraction()
  const id = random.chance(0.8) ? Math.floor(ROWS * random.fraction() ** 2) : ROWS - 1 - random.below(100)
  if (kind < 0.6) return raise(id, kind < 0.05 ? 12 : 1)
  await client.query('BEGIN')
  // Twice over all rows is more than a transaction records one by one.
  const rows = kind > 0.997 ? await raise(0, ROWS).then(() => raise(0, ROWS)) : await raise(id, 1)
  // Transactions that began later commit meanwhile.
  await setTimeout(random.below(80))
  const commits = random.chance(0.8)
  await client.query(commits ? 'COMMIT' : 'ROLLBACK')
  return commits ? rows : []
}

async function writeOnce(): Promise<void> {
  const client = await pool.connect()
  const rows = await write(client).catch((thrown) => {
    client.release(true)
    throw thrown
  })
  client.release()
  // A commit counts from its acknowledgement. One whose answer was lost binds nobody.
  for (const { id, version } of rows) report.writes.push({ row: id, version, at: now(), delivered: true })
  count(rows.length > 0 ? 'commits' : 'rollbacks')
  if (rows.length > 0 && now() > diesAt) send(() => process.kill(process.pid, 'SIGKILL'))
}

process.on('message', () => send(() => process.exit(0)))
process.on('disconnect', () => process.exit(1))
setInterval(send, 100)

await Promise.all(
  Array.from({ length: CONNECTIONS }, async () => {
    for (;;) {
      await writeOnce().catch(() => count('writes that failed'))
      await setTimeout(random.below(120))
    }
  }),
)
