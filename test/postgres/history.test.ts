import { execFileSync } from 'node:child_process'
import { mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { describe, expect, onTestFinished, test } from 'vitest'
import { read } from '../support/local.js'
import { until } from '../support/until.js'
import { blog, everything, truth } from './blog.js'
import { clientAt, newDatabase, poolAt, usePostgres } from './databases.js'

const postgres = usePostgres('max_prepared_transactions=1')
const rename = (name) => `UPDATE users SET name = '${name}' WHERE id = 1`
const nameOn = async (cache) => (await read(cache, 'user', 1)).name

describe('pruning', () => {
  async function setUp() {
    const made = await blog(await newDatabase(postgres()))
    const pruner = await made.server({ namespace: 'pruner' })
    const count = async () => (await made.db.query('SELECT FROM freshloader_changes.records')).rowCount
    /** Lets `keepFor` pass for the database, and has a server's traffic find that out. */
    const age = async () => {
      await pruner.settle()
      await made.sql("UPDATE freshloader_changes.state SET marked_at = marked_at - interval '10 minutes'")
      await made.clock.advance(30_000)
      await pruner.forRequest()
      await pruner.settle()
    }
    const warm = () => made.warm({ own: { user: made.loaders.user } })
    return { ...made, warm, count, age }
  }

  test('keeps a record for a whole period, and costs a server that keeps up nothing', async () => {
    const { sql, warm, misses, count, age } = await setUp()
    const cache = await warm()
    await sql(
      'DO $$ BEGIN FOR n IN 1..11 LOOP INSERT INTO friendships SELECT 9, 9 FROM generate_series(1, 999); COMMIT; END LOOP; END $$',
    )
    await sql(rename('new'))
    await age()
    expect([await count(), await misses(cache)]).toEqual([10_990, ['user 1']])
    await age()
    expect([await count(), await misses(cache)]).toEqual([0, []])
  })

  test('drops the loaders of a server, and of a store, that is behind it', async () => {
    const { sql, warm, server, loaders, count, age } = await setUp()
    const [idle, gone] = [await warm(), await server({ namespace: 'gone', own: { user: loaders.user } })]
    await nameOn(gone)
    await gone.close()
    await sql(rename('new'))
    for (const _ of [1, 2]) await age()
    expect([await count(), await nameOn(idle)]).toEqual([0, 'new'])
    expect(await nameOn(await server({ namespace: 'gone', own: { user: loaders.user } }))).toBe('new')
  })

  test('spares what a long transaction commits late, and does not take it for a gap while it runs', async () => {
    const { url, sql, warm, misses, age } = await setUp()
    const [cache, idle] = [await warm(), await warm()]
    const long = await clientAt(url)
    await long.query(`BEGIN; ${rename('late')}`)
    await sql("INSERT INTO users VALUES (4, 'Barbara')")
    for (const server of [cache, idle]) await misses(server)
    for (const _ of [1, 2]) await age()
    expect(await misses(cache)).toEqual([])
    await long.query('COMMIT')
    await age()
    expect(await misses(cache)).toEqual(['user 1'])
    await age()
    expect(await nameOn(idle)).toBe('late')
  })
})

describe('when transaction IDs can repeat', () => {
  /** The pool may still hand out a connection that the restart has ended. */
  const answering = (db) =>
    until(() =>
      db.query('SELECT').then(
        () => true,
        () => false,
      ),
    ).toBe(true)

  /** Keeps the owner of each file. */
  const copy = (from, to) => execFileSync('cp', ['-a', `${from}/.`, to])

  test('a restore from a backup drops the followed loaders, in memory and in the store', async () => {
    const { db, sql, warm, server } = await blog(await newDatabase(postgres()))
    const cache = await warm()
    const { directory } = postgres()
    const backup = mkdtempSync(join(tmpdir(), 'freshloader-backup-'))
    onTestFinished(() => rmSync(backup, { recursive: true }))
    await postgres().restart('clean', () => copy(directory, backup))
    await answering(db)
    await sql(rename('lost'))
    expect(await nameOn(cache)).toBe('lost')
    await postgres().restart('clean', () => {
      for (const name of readdirSync(directory)) rmSync(join(directory, name), { recursive: true })
      copy(backup, directory)
    })
    await answering(db)
    for (let n = 0; n < 20; n++) await sql('SELECT pg_current_xact_id()')
    expect([await nameOn(await server()), await nameOn(cache)]).toEqual(['Ada', 'Ada'])
  })

  test('so does a crash, and a prepared transaction that outlives it is still seen', async () => {
    const { db, sql, warm, misses } = await blog(await newDatabase(postgres()))
    const cache = await warm()
    await sql(`BEGIN; ${rename('prepared')}; PREPARE TRANSACTION 'p'`)
    await sql('DELETE FROM friendships')
    await postgres().restart('crash')
    await answering(db)
    expect(await everything(cache)).toEqual(await truth(cache))
    expect(await misses(cache)).toEqual([])
    await sql("COMMIT PREPARED 'p'")
    expect(await nameOn(cache)).toBe('prepared')
  })

  test('so does a swap for a copy of the database', async () => {
    const { name, urlFor, db, sql, warm } = await blog(await newDatabase(postgres()))
    let current = db
    const cache = await warm({ db: { query: (...args) => current.query(...args) } })
    await cache.settle()
    const admin = poolAt(postgres().url)
    await admin.query('SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = $1', [name])
    await admin.query(`CREATE DATABASE ${name}_copy TEMPLATE ${name}`)
    await answering(db)
    await sql(rename('only in the original'))
    current = poolAt(`${urlFor(name)}_copy`)
    expect(await nameOn(cache)).toBe('only in the original')
  })

  test('a replica is refused, and after its promotion the followed loaders are dropped', async () => {
    const { db, warm, unstarted, misses } = await blog(await newDatabase(postgres()))
    const cache = await warm()
    await postgres().restart('clean', () => writeFileSync(join(postgres().directory, 'standby.signal'), ''))
    await answering(db)
    await expect(unstarted().sync()).rejects.toThrow('is a replica')
    await poolAt(postgres().url).query('SELECT pg_promote()')
    expect(await misses(cache)).toHaveLength(28)
  })
})
