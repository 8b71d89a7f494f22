import { defineLoader } from 'freshloader'
import { changesSql, postgresChanges } from 'freshloader/postgres'
import { expect, test } from 'vitest'
import { local, read } from '../support/local.js'
import { blog, everything, loadersIn, truth } from './blog.js'
import { describeDatabases } from './databases.js'

const WRITES = [
  "UPDATE users SET name = 'Lovelace' WHERE id = 1",
  "INSERT INTO users VALUES (4, 'Barbara')",
  'UPDATE posts SET author_id = 3 WHERE id = 1',
  'UPDATE posts SET id = 4 WHERE id = 3',
  "UPDATE posts SET title = 'bulk' WHERE author_id = 2",
  "INSERT INTO posts VALUES (2, 'moved', 0, 1) ON CONFLICT (id) DO UPDATE SET author_id = 1",
  'INSERT INTO comments VALUES (3, 2)',
  'INSERT INTO friendships VALUES (3, 4)',
  'INSERT INTO visits_2 VALUES (3, 2, 3)',
  'UPDATE visits SET year = 2, post_id = 4 WHERE id = 1',
  'CREATE TABLE visits_3 PARTITION OF visits FOR VALUES IN (3); INSERT INTO visits_3 VALUES (4, 3, 1)',
  "BEGIN; SAVEPOINT a; UPDATE users SET name = 'inner' WHERE id = 3; RELEASE a; COMMIT",
  "MERGE INTO users USING (VALUES (2), (3)) given (id) ON users.id = given.id WHEN MATCHED THEN UPDATE SET name = 'merged'",
  'DELETE FROM users WHERE id = 2',
  'TRUNCATE visits',
  'TRUNCATE users CASCADE',
]

describeDatabases('following a database', (open) => {
  test('every kind of write is seen by the next request, on every server', async () => {
    const { sql, warm, world, misses } = await blog(await open())
    const servers = [await warm(), await warm()]
    let before = await truth(servers[0])
    for (const write of WRITES) {
      await sql(write)
      const after = await truth(servers[0])
      expect(after, write).not.toEqual(before)
      for (const cache of servers) expect(await everything(cache), write).toEqual(after)
      for (const cache of servers) expect(await misses(cache), write).toEqual([])
      before = after
    }
    expect(world.errors).toEqual([])
  })

  test('a change drops the IDs in its columns, before and after, and no others', async () => {
    const { sql, warm, misses } = await blog(await open())
    const cache = await warm()
    await sql('UPDATE posts SET author_id = 3 WHERE id = 1')
    expect(await misses(cache)).toEqual(['post 1', 'postsByAuthor 1', 'postsByAuthor 3'])
    await sql('INSERT INTO friendships VALUES (3, 4), (NULL, NULL)')
    expect(await misses(cache)).toEqual(['friends 3', 'friends 4'])
    await sql('DELETE FROM comments WHERE id = 1')
    expect(await misses(cache)).toEqual(['comments 1', 'total 1', 'total 2', 'total 3', 'total 4'])
  })

  test('a rollback drops nothing', async () => {
    const { sql, warm, misses } = await blog(await open())
    const cache = await warm()
    await sql('BEGIN; DELETE FROM users; ROLLBACK')
    await sql(
      "BEGIN; SAVEPOINT a; TRUNCATE comments; ROLLBACK TO a; UPDATE users SET name = '' WHERE id = 3; COMMIT",
    )
    expect(await misses(cache)).toEqual(['user 3'])
  })

  test('a huge statement leaves a bounded number of records, and drops only the loaders of its table', async () => {
    const { db, sql, warm, misses } = await blog(await open())
    const cache = await warm()
    await sql('INSERT INTO friendships SELECT n, 1 FROM generate_series(10, 5000) n')
    expect(loadersIn(await misses(cache))).toEqual(['friends'])
    expect((await db.query('SELECT count(*)::int FROM freshloader_changes.records')).rows).toEqual([
      { count: 1001 },
    ])
    expect(await everything(cache)).toEqual(await truth(cache))
  })

  test('a savepoint that is rolled back after a huge statement hides no later write', async () => {
    const { sql, warm, misses } = await blog(await open())
    const cache = await warm()
    await sql(`BEGIN; SAVEPOINT a; INSERT INTO friendships SELECT n, 1 FROM generate_series(10, 2000) n; ROLLBACK TO a;
      INSERT INTO friendships VALUES (3, 4); COMMIT`)
    expect(await misses(cache)).toEqual(['friends 3', 'friends 4'])
  })

  test('a deploy keeps the cache, and a write while no server ran is seen', async () => {
    const { sql, warm, server, misses } = await blog(await open())
    await (await warm()).close()
    await sql("UPDATE users SET name = 'Lovelace' WHERE id = 1")
    expect(await misses(await server())).toEqual(['user 1'])
  })

  test('the migration can be run twice, and its removal leaves nothing', async () => {
    const { db, sql, loaders, warm, misses } = await blog(await open())
    await db.query(changesSql(loaders))
    const cache = await warm({ follow: { install: false } })
    await db.query(changesSql(loaders))
    await cache.sync()
    expect(await misses(cache)).toEqual([])
    for (const _ of [1, 2]) await db.query(changesSql(loaders, { remove: true }))
    const { rows } = await db.query(`SELECT tgname FROM pg_trigger WHERE tgname LIKE 'freshloader%'
      UNION SELECT nspname FROM pg_namespace WHERE nspname LIKE 'freshloader%'`)
    expect(rows).toEqual([])
    await sql('DELETE FROM users')
    await cache.sync()
    expect(await everything(cache)).toEqual(await truth(cache))
  })

  test('names stay text, whatever is in them', async () => {
    const { db, sql } = await open()
    const [table, column] = [`O'dd "$freshloader$" %s.\\`, `$tables$ "%I', b`]
    const quoted = (name) => `"${name.replaceAll('"', '""')}"`
    await sql(
      `CREATE SCHEMA billing; CREATE TABLE billing.${quoted(table)} (${quoted(column)} text); CREATE TABLE "a.b" (id text)`,
    )
    let version = 0
    const odd = defineLoader({
      batch: (ids) => ids.map(() => ++version),
      tables: { [`billing.${table}`]: column, 'a.b': 'id' },
    })
    const { cache, errors } = local({ odd }, { changes: postgresChanges(db, { install: true }) })
    for (const id of ['', ' ', '(a,"b")', '\\"', 'NULL', 'é\n😀']) {
      for (const into of [`billing.${quoted(table)}`, '"a.b"']) {
        const [before, other] = [await read(cache, 'odd', id), await read(cache, 'odd', 'other')]
        await db.query(`INSERT INTO ${into} VALUES ($1)`, [id])
        expect([await read(cache, 'odd', id), await read(cache, 'odd', 'other')]).toEqual([version, other])
        expect(version).toBeGreaterThan(before)
      }
    }
    expect(errors).toEqual([])
  })

  test.each([
    ['bigint', '9007199254740993'],
    ['numeric(6, 2)', '1.5'],
    ['float8', '0.1000000000000002'],
    ['uuid', "'A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11'"],
    ['char(4)', "'ab'"],
    ['boolean', 'true'],
    ['date', "'2024-03-04'"],
    ['timestamp', "'2024-03-04 05:06:07.089'"],
    ['timestamptz', "'2024-03-04 05:06:07+02'"],
    ['bytea', "'\\x00ff'"],
    ['inet', "'10.0.0.1'"],
    ['int[]', "'{1,2}'"],
    ['jsonb', `'{"b": 1, "a": "x"}'`],
  ])('a %s becomes the ID that the driver reads, whatever the writer’s settings', async (type, value) => {
    const { db, sql } = await open()
    await sql(`CREATE TABLE things (kind ${type}, n int); INSERT INTO things VALUES (${value}, 1), (NULL, 2)`)
    const [changed, other] = (await db.query('SELECT * FROM things ORDER BY n')).rows
    const asked = []
    const thing = defineLoader({
      batch: (ids) => ids.map((id) => asked.push(id.n)),
      tables: { things: { columns: ['kind', 'n'], id: (row) => row } },
    })
    const { cache, errors } = local({ thing }, { changes: postgresChanges(db, { install: true }) })
    const readBoth = async () => (await cache.forRequest()).thing.loadMany([changed, other])
    await readBoth()
    await sql(`BEGIN; SET LOCAL DateStyle = 'SQL, DMY'; SET LOCAL TimeZone = 'Asia/Tokyo'; SET LOCAL extra_float_digits = -3;
      SET LOCAL bytea_output = escape; DELETE FROM things WHERE n = 1; COMMIT`)
    await readBoth()
    expect([asked, errors]).toEqual([[1, 2, 1], []])
  })
})
