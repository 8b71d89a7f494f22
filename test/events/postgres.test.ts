import { readFileSync } from 'node:fs'
import { postgresEvents } from 'freshloader/events'
import pg from 'pg'
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest'
import { startPgBouncer } from '../../services/pgbouncer.js'
import { startPostgres } from '../../services/postgres.js'
import { until } from '../support/until.js'
import { ALL_USERS, follower } from './follower.js'

let postgres: Awaited<ReturnType<typeof startPostgres>>
let admin: pg.Client
beforeAll(async () => {
  postgres = await startPostgres()
  admin = new pg.Client(postgres.url)
  await admin.connect()
})
afterAll(async () => {
  await admin?.end()
  await postgres?.stop()
})

const manual = readFileSync(new URL('../../docs/feeds.md', import.meta.url), 'utf8')
const rule = (id) => (id === '' ? { $all: 'user' } : { user: id })
const notify = (id) => admin.query(`NOTIFY user_changed, '${id}'`)

async function follow(newClient) {
  const parts = await follower()
  const following = parts.cache.invalidateOn(postgresEvents(newClient, 'user_changed'), rule, {
    feeds: ['user'],
  })
  return { ...parts, following }
}

async function pooler(mode) {
  const bouncer = await startPgBouncer(postgres.url, mode)
  onTestFinished(() => bouncer.stop())
  return bouncer.url
}

/** Makes clients, and counts the probes that they have finished sending. */
function counted(url) {
  const seen = { clients: [], probes: 0 }
  const newClient = () => {
    const client = new pg.Client(url)
    const query = client.query.bind(client)
    client.query = (text) => query(text).then(() => text.startsWith('NOTIFY') && seen.probes++)
    seen.clients.push(client)
    return client
  }
  return { seen, newClient }
}

test('PgBouncer in transaction mode is a break that names the fix, and never ready', async () => {
  const { seen, newClient } = counted(await pooler('transaction'))
  const { following, world, clock, dropped } = await follow(newClient)
  await until(() => seen.probes).toBe(1)
  await clock.advance(10_000)
  await until(dropped).toEqual(ALL_USERS)
  expect(world.errors).toMatchObject([
    { code: 'STREAM_FAILED', message: expect.stringContaining('in session mode') },
  ])
  await following.stop()
  await expect(following.ready).rejects.toMatchObject({ code: 'STREAM_FAILED' })
})

test('PgBouncer in session mode works', async () => {
  const { following, dropped, codes } = await follow(counted(await pooler('session')).newClient)
  await following.ready
  await notify(2)
  await until(dropped).toEqual(['user 2'])
  expect(codes()).toEqual([])
})

test('a pool lends one client, and is left open', async () => {
  const pool = new pg.Pool({ connectionString: postgres.url })
  onTestFinished(() => pool.end())
  const { following, dropped, codes } = await follow(() => pool)
  await following.ready
  await notify(2)
  await until(dropped).toEqual(['user 2'])
  expect(pool.totalCount).toBe(1)
  await following.stop()
  expect([pool.totalCount, (await pool.query('SELECT 1')).rowCount, codes()]).toEqual([0, 1, []])
})

test('a function that always returns the same client works', async () => {
  const client = new pg.Client(postgres.url)
  const { following, dropped } = await follow(() => client)
  await following.ready
  await notify(2)
  await until(dropped).toEqual(['user 2'])
})

test('probes reach no other listener, and find a session that has stopped listening', async () => {
  const heard = []
  admin.on('notification', ({ payload }) => heard.push(payload))
  await admin.query('LISTEN user_changed')
  const { seen, newClient } = counted(postgres.url)
  const { following, clock, dropped, codes } = await follow(newClient)
  await following.ready
  await clock.advance(10_000)
  await until(() => seen.probes).toBe(2)
  await admin.query('UNLISTEN *')
  expect([heard, await dropped(), codes()]).toEqual([[], [], []])

  await seen.clients[0].query('UNLISTEN *')
  await clock.advance(10_000)
  await until(() => seen.probes).toBe(3)
  await clock.advance(10_000)
  await until(dropped).toEqual(ALL_USERS)
  expect(codes()).toEqual(['STREAM_FAILED'])
})

test.each(['origin', 'replica'])(
  'the manual’s trigger announces each kind of write, in the role %s',
  async (role) => {
    expect(manual).toContain(`(id) => (id === '' ? { $all: 'user' } : { user: id })`)
    onTestFinished(
      async () =>
        void (await admin.query(
          'RESET session_replication_role; DROP TABLE users; DROP FUNCTION notify_user_changed',
        )),
    )
    await admin.query(`SET session_replication_role = ${role}`)
    await admin.query(
      `CREATE TABLE users (id int PRIMARY KEY, name text); ${/```sql\n(.*?)```/s.exec(manual)[1]}`,
    )
    const { following, warm, dropped } = await follow(() => new pg.Client(postgres.url))
    await following.ready
    for (const [statement, expected] of [
      ['INSERT INTO users VALUES (1)', ['user 1']],
      ['UPDATE users SET id = 2', ['user 1', 'user 2']],
      [`UPDATE users SET name = 'Ada'`, ['user 2']],
      ['DELETE FROM users', ['user 2']],
      ['TRUNCATE users', ALL_USERS],
    ] as const) {
      await admin.query(statement)
      await until(dropped).toEqual(expected)
      await warm()
    }
  },
)
