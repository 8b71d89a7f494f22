import { randomUUID } from 'node:crypto'
import { PGlite } from '@electric-sql/pglite'
import pg from 'pg'
import { afterAll, beforeAll, describe, onTestFinished } from 'vitest'
import { startPgBouncer } from '../../services/pgbouncer.js'
import { type Postgres, startPostgres } from '../../services/postgres.js'

/** Starts a PostgreSQL for the tests of the enclosing file or `describe`. */
export function usePostgres(...settings: string[]): () => Postgres {
  let postgres: Postgres
  beforeAll(async () => {
    postgres = await startPostgres(...settings)
  })
  afterAll(() => postgres?.stop())
  return () => postgres
}

/** A pool that ends with the test, and that outlives a restart of its server. */
export function poolAt(url: string, options: pg.PoolConfig = {}): pg.Pool {
  const pool = new pg.Pool({ connectionString: url, ...options })
  pool.on('error', () => {})
  onTestFinished(() => pool.end())
  return pool
}

/** A connection of its own, for a transaction that stays open. */
export async function clientAt(url: string): Promise<pg.Client> {
  const client = new pg.Client(url)
  client.on('error', () => {})
  await client.connect()
  onTestFinished(() => client.end())
  return client
}

/** An empty database. `url` is that of its owner, who is no superuser, and `adminUrl` that of one who is. */
export async function newDatabase(postgres: Pick<Postgres, 'url'>) {
  const name = `app_${randomUUID().slice(0, 8)}`
  const admin = new pg.Client(postgres.url)
  await admin.connect()
  await admin.query(`CREATE ROLE ${name} LOGIN`)
  await admin.query(`CREATE DATABASE ${name} OWNER ${name}`)
  await admin.end()
  const urlFor = (role: string) =>
    Object.assign(new URL(postgres.url), { username: role, pathname: name }).href
  const url = urlFor(name)
  const db = poolAt(url)
  await poolAt(urlFor('postgres'), { idleTimeoutMillis: 1 }).query(`ALTER SCHEMA public OWNER TO ${name}`)
  return { name, url, urlFor, adminUrl: urlFor('postgres'), db, sql: (text: string) => db.query(text) }
}

/** What a test needs of any kind of database. `sql` takes several statements. */
export interface Database {
  db: { query(text: string, values?: unknown[]): Promise<{ rows: unknown[] }> }
  sql(text: string): Promise<unknown>
}

/** Runs the same tests on PostgreSQL, through PgBouncer in transaction mode, and on PGlite. */
export function describeDatabases(title: string, tests: (open: () => Promise<Database>) => void): void {
  describe(title, () => {
    const postgres = usePostgres()
    describe('on PostgreSQL', () => tests(() => newDatabase(postgres())))

    describe('through PgBouncer', () =>
      tests(async () => {
        const bouncer = await startPgBouncer((await newDatabase(postgres())).url, 'transaction')
        onTestFinished(() => bouncer.stop())
        const db = poolAt(bouncer.url)
        return { db, sql: (text) => db.query(text) }
      }))

    describe('on PGlite', () => {
      // Starting one takes seconds.
      let db: PGlite
      beforeAll(async () => {
        db = await PGlite.create()
      })
      afterAll(() => db?.close())
      tests(async () => {
        await db.exec(
          'DROP SCHEMA IF EXISTS public, billing, freshloader_changes CASCADE; CREATE SCHEMA public',
        )
        return { db, sql: (text) => db.exec(text) }
      })
    })
  })
}
