import { execFileSync } from 'node:child_process'
import { defineLoader } from 'freshloader'
import { changesSql } from 'freshloader/postgres'
import { expect, test } from 'vitest'
import { read } from '../support/local.js'
import { until } from '../support/until.js'
import { BLOG, blog, everything, loadersIn, truth } from './blog.js'
import { clientAt, newDatabase, poolAt, usePostgres } from './databases.js'

const postgres = usePostgres('wal_level=logical')

/** A blog, and a role that may write to its tables and nothing else. */
async function withWriter(before = (_writer: string) => 'SELECT') {
  const database = await newDatabase(postgres())
  const role = `${database.name}_writer`
  const admin = poolAt(database.adminUrl)
  await admin.query(`CREATE ROLE ${role} LOGIN; CREATE SCHEMA own AUTHORIZATION ${role}`)
  await database.sql(before(role))
  const made = await blog(database)
  await made.sql(`GRANT ALL ON ALL TABLES IN SCHEMA public TO ${role}`)
  return { ...made, role, writer: await clientAt(database.urlFor(role)), cache: await made.warm() }
}

test('another role’s write is seen, but it can neither read nor forge records', async () => {
  const { db, cache, misses, writer } = await withWriter((role) =>
    ['SCHEMAS', 'TABLES', 'FUNCTIONS']
      .map((kind) => `ALTER DEFAULT PRIVILEGES GRANT ALL ON ${kind} TO ${role}`)
      .join(';'),
  )
  await writer.query("UPDATE users SET name = 'secret' WHERE id = 1")
  expect(await misses(cache)).toEqual(['user 1'])
  const { rows } = await db.query('SELECT label, keys FROM freshloader_changes.records')
  expect(rows).toMatchObject([{ keys: ['["id"]', '(1)', '(1)'] }])
  for (const attempt of [
    'SELECT * FROM freshloader_changes.records',
    "INSERT INTO freshloader_changes.records VALUES ('1', 'x')",
    'DELETE FROM freshloader_changes.state',
    'SELECT freshloader_changes.read(NULL, NULL, NULL)',
    'SELECT freshloader_changes.prune(0)',
    `CREATE TABLE own.t (id int); CREATE TRIGGER t AFTER INSERT ON own.t FOR EACH ROW EXECUTE FUNCTION freshloader_changes.${rows[0].label}()`,
  ])
    await expect(writer.query(attempt)).rejects.toThrow('permission denied')
})

test('a writer’s search path changes nothing that the trigger runs', async () => {
  const { cache, misses, writer } = await withWriter()
  const boom = "LANGUAGE plpgsql AS $$ BEGIN RAISE 'hijacked'; END $$"
  await writer.query(`
    CREATE FUNCTION own.compare(text, text) RETURNS boolean ${boom};
    CREATE FUNCTION own.compare(int, int) RETURNS boolean ${boom};
    CREATE OPERATOR own.= (LEFTARG = text, RIGHTARG = text, FUNCTION = own.compare);
    CREATE OPERATOR own.<> (LEFTARG = text, RIGHTARG = text, FUNCTION = own.compare);
    CREATE OPERATOR own.< (LEFTARG = int, RIGHTARG = int, FUNCTION = own.compare);
    CREATE FUNCTION own.pg_current_xact_id() RETURNS xid8 ${boom};
    CREATE FUNCTION own.current_setting(text, boolean) RETURNS text ${boom};
    CREATE FUNCTION own.set_config(text, text, boolean) RETURNS text ${boom};
    CREATE FUNCTION own.concat(text, text) RETURNS text ${boom};
    CREATE FUNCTION own.to_regclass(text) RETURNS regclass ${boom};
    CREATE TEMP TABLE records (xid xid8, label text, keys text[]);
    CREATE DOMAIN pg_temp.text AS int;
    SET search_path = pg_temp, own, pg_catalog`)
  await writer.query('DELETE FROM public.friendships')
  expect(await misses(cache)).toEqual(['friends 1', 'friends 2'])
})

test('COPY is seen', async () => {
  const { url, warm, misses } = await blog(await newDatabase(postgres()))
  const cache = await warm()
  execFileSync('psql', [url, '-c', 'COPY users FROM STDIN'], { input: '4\tBarbara\n' })
  expect(await misses(cache)).toEqual(['user 4'])
})

test('logical replication is seen, and a publication of all tables carries none of ours', async () => {
  const [source, target] = [await newDatabase(postgres()), await newDatabase(postgres())]
  const { db, warm, misses, loaders } = await blog(target)
  await source.sql(BLOG)
  await source.sql(changesSql(loaders))
  const cache = await warm()
  const [publisher, subscriber] = [poolAt(source.adminUrl), poolAt(target.adminUrl)]
  await publisher.query('CREATE PUBLICATION everything FOR ALL TABLES')
  await publisher.query("SELECT pg_create_logical_replication_slot('copy', 'pgoutput')")
  expect(
    (await publisher.query("SELECT FROM pg_publication_tables WHERE schemaname <> 'public'")).rowCount,
  ).toBe(0)
  await subscriber.query(
    `CREATE SUBSCRIPTION copy CONNECTION '${source.adminUrl}' PUBLICATION everything WITH (create_slot = false, copy_data = false)`,
  )
  await source.sql("UPDATE users SET name = 'copied' WHERE id = 1")
  await until(async () => (await db.query("SELECT FROM users WHERE name = 'copied'")).rowCount).toBe(1)
  expect(await misses(cache)).toEqual(['user 1'])
  await subscriber.query('DROP SUBSCRIPTION copy')
})

test('the children of plain inheritance are followed, and so is a partition beside its parent', async () => {
  const { sql, db, loaders, warm, misses, fetched } = await blog(await newDatabase(postgres()))
  await sql('CREATE TABLE guests () INHERITS (users)')
  const recent = defineLoader({
    batch: (ids) => ids.map((id) => fetched.push(`recent ${id}`)),
    tables: { visits_2: 'id', 'public.visits_2': 'post_id' },
  })
  const cache = await warm({ own: { ...loaders, recent } })
  await sql("INSERT INTO guests VALUES (4, 'guest'); INSERT INTO visits VALUES (3, 2, 1), (4, 1, 4)")
  expect(await misses(cache)).toEqual(['recent 1', 'recent 3', 'user 4', 'visits 1', 'visits 4'])
  expect((await db.query('SELECT FROM users')).rowCount).toBe(4)
})

test.each([
  'ALTER TABLE friendships RENAME b TO c',
  'ALTER TABLE friendships DROP b, ADD c int',
  'ALTER TABLE friendships ALTER b TYPE bigint',
  'ALTER TABLE friendships RENAME TO gone; CREATE VIEW friendships AS SELECT * FROM gone',
  'DROP TABLE freshloader_changes.records',
  "SELECT set_config('freshloader.' || proname, 'junk', false) FROM pg_proc WHERE proname LIKE 'freshloader%'",
])('a write does not fail, and is not missed, after: %s', async (migration) => {
  const { url, server } = await blog(await newDatabase(postgres()))
  let version = 0
  const cache = await server({
    own: { pair: defineLoader({ batch: () => [++version], tables: { friendships: ['a', 'b'] } }) },
  })
  const writer = await clientAt(url)
  // The session has then compiled the trigger for the old table.
  await writer.query('INSERT INTO friendships VALUES (8, 9)')
  await read(cache, 'pair', 3)
  await writer.query(migration)
  await writer.query('INSERT INTO friendships VALUES (3, 4)')
  if (migration.startsWith('DROP')) await cache.sync()
  expect(await read(cache, 'pair', 3)).toBe(2)
})

test('a key that is too long to record drops the whole loader', async () => {
  const { sql, server } = await blog(await newDatabase(postgres()))
  let version = 0
  const cache = await server({
    own: { named: defineLoader({ batch: () => [++version], tables: { users: ['id', 'name'] } }) },
  })
  await read(cache, 'named', 4)
  await sql("INSERT INTO users VALUES (4, repeat('x', 1000000))")
  expect(await read(cache, 'named', 4)).toBe(2)
})

test('a long transaction delays only its own changes', async () => {
  const { url, sql, warm, misses } = await blog(await newDatabase(postgres()))
  const cache = await warm()
  const long = await clientAt(url)
  await long.query("BEGIN; UPDATE users SET name = 'late' WHERE id = 1")
  for (const id of [2, 3]) {
    await sql(`UPDATE users SET name = 'soon' WHERE id = ${id}`)
    expect([await misses(cache), await misses(cache)]).toEqual([[`user ${id}`], []])
  }
  await long.query('COMMIT')
  expect([await misses(cache), await misses(cache)]).toEqual([['user 1'], []])
})

test('many small transactions between two checks widen to the loaders of their table', async () => {
  const { sql, warm, misses } = await blog(await newDatabase(postgres()))
  const cache = await warm()
  await sql(
    'DO $$ BEGIN FOR n IN 10..1100 LOOP INSERT INTO friendships VALUES (n, n); COMMIT; END LOOP; END $$',
  )
  expect(loadersIn(await misses(cache))).toEqual(['friends'])
  await sql(
    'DO $$ BEGIN FOR n IN 1..51 LOOP INSERT INTO friendships SELECT 9, 9 FROM generate_series(1, 999); COMMIT; END LOOP; END $$',
  )
  await sql("UPDATE users SET name = 'last' WHERE id = 1")
  expect(await everything(cache)).toEqual(await truth(cache))
})
