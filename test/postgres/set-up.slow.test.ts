import { createCache, defineLoader } from 'freshloader'
import { changesSql, postgresChanges } from 'freshloader/postgres'
import { describe, expect, test } from 'vitest'
import { local, read } from '../support/local.js'
import { blog, everything, loadersIn, truth } from './blog.js'
import { clientAt, describeDatabases, newDatabase, poolAt, usePostgres } from './databases.js'

const reading = (tables) => ({ thing: defineLoader({ fetch: () => [], tables }) })
const nowhere = { query: async () => ({ rows: [] }) }

describe('bad options', () => {
  test.each([
    [() => postgresChanges('postgres://localhost'), 'a pg Pool, PGlite'],
    [() => postgresChanges('postgres://app:secret@localhost'), 'but got a URL.'],
    [() => postgresChanges(nowhere, { maxlag: 1 }), 'Did you mean "maxLag"'],
    [() => postgresChanges(nowhere, { maxLag: 'soon' }), 'a duration'],
    [() => createCache({ changes: nowhere }), 'the result of postgresChanges(pool)'],
    [() => createCache({ loaders: reading(['posts']) }), 'options.tables to be a plain object'],
    [
      () => createCache({ loaders: reading({ posts: false }) }),
      'a column, a list of columns, true or { columns, id }',
    ],
    [() => createCache({ loaders: reading({ posts: [] }) }), 'write true to drop the whole loader'],
    [
      () => createCache({ loaders: reading({ posts: { columns: ['a'] } }) }),
      'tables["posts"].id to be a function',
    ],
    [() => changesSql(reading({})), 'No loader has "tables"'],
    [() => changesSql(reading({ posts: 'id' }), { drop: true }), 'Unknown option "drop"'],
  ])('%s names the fix', (call, message) => {
    expect(call).toThrow(message)
  })

  test('tables with no changes are reported once, and so is the reverse', async () => {
    for (const [tables, changes, message] of [
      [{ posts: 'id' }, undefined, '"tables" has no effect on "thing"'],
      [{}, postgresChanges(nowhere), 'no loader has "tables"'],
    ]) {
      const { cache, errors } = local(reading(tables), { changes })
      await read(cache, 'thing', 1)
      expect([await cache.sync(), errors]).toMatchObject([
        { delivered: true },
        [{ message: expect.stringContaining(message) }],
      ])
    }
  })
})

describeDatabases('start-up', (open) => {
  test.each([
    [{ Posts: 'id' }, 'There is no table "Posts"'],
    [{ 'billing.posts': 'id' }, 'There is no table "billing.posts"'],
    [{ posts: 'authorId' }, 'has no column "authorId". Correct "tables". Did you mean "author_id"?'],
    [{ recent: 'id' }, '"recent" is a view'],
    [{ summary: true }, '"summary" is a materialized view'],
  ])('refuses %j, and so does the migration', async (tables, message) => {
    const { db, sql, unstarted } = await blog(await open())
    await sql('CREATE VIEW recent AS SELECT * FROM posts; CREATE MATERIALIZED VIEW summary AS SELECT 1')
    await expect(unstarted({ own: reading(tables) }).sync()).rejects.toMatchObject({
      code: 'INVALID_OPTION',
      message: expect.stringContaining(message),
    })
    await expect(db.query(changesSql(reading(tables)))).rejects.toThrow('"tables"')
  })

  test('refuses a trigger that is missing, disabled or lacks a column, and caches nothing until it is mended', async () => {
    const { db, sql, loaders, unstarted, misses } = await blog(await open())
    const cache = unstarted({ follow: { install: false } })
    await expect(cache.sync()).rejects.toThrow('is missing or disabled. Run the SQL of changesSql(loaders)')
    expect(await misses(cache)).toEqual(await misses(cache))
    await db.query(changesSql({ ...loaders, postsByAuthor: loaders.post }))
    await expect(cache.sync()).rejects.toThrow('does not record "author_id"')
    await db.query(changesSql(loaders))
    await sql('ALTER TABLE visits_1 DISABLE TRIGGER USER')
    await expect(cache.sync()).rejects.toThrow('"visits" is missing or disabled')
    await db.query(changesSql(loaders))
    expect(await cache.sync()).toEqual({ delivered: true })
    expect([(await misses(cache)).length, await misses(cache)]).toEqual([28, []])
  })

  test('needs no call of sync', async () => {
    const { unstarted, misses, world } = await blog(await open())
    const cache = unstarted()
    expect([(await misses(cache)).length, await misses(cache), world.errors]).toEqual([28, [], []])
  })

  test('keeps the columns that another release follows, and its cache', async () => {
    const { sql, loaders, warm, misses } = await blog(await open())
    const old = await warm({ own: { post: loaders.post, user: loaders.user } })
    const next = await warm({ own: { postsByAuthor: loaders.postsByAuthor, user: loaders.user } })
    await old.sync()
    await sql('UPDATE posts SET author_id = 3 WHERE id = 1')
    expect([await misses(old), await misses(next)]).toEqual([
      ['post 1'],
      ['postsByAuthor 1', 'postsByAuthor 3'],
    ])
  })

  test.each([
    ['TRUNCATE visits_1', ['visits']],
    ['ALTER TABLE visits DETACH PARTITION visits_1', ['visits']],
    ['DROP TABLE visits_2', ['visits']],
    [
      'CREATE TABLE v AS SELECT 9 AS id, 9 AS year, 1 AS post_id; ALTER TABLE visits ATTACH PARTITION v FOR VALUES IN (9)',
      ['visits'],
    ],
    ['ALTER TABLE users ALTER name TYPE text USING upper(name)', ['user']],
    ['ALTER TABLE users ADD age int DEFAULT 1', ['user']],
    [
      `DO $$ DECLARE name text := (SELECT min(tgname) FROM pg_trigger WHERE tgrelid = 'users'::regclass AND NOT tgisinternal); BEGIN
        EXECUTE format('ALTER TABLE users DISABLE TRIGGER %I; UPDATE users SET name = id; ALTER TABLE users ENABLE ALWAYS TRIGGER %1$I', name); END $$`,
      ['user'],
    ],
  ])('is followed by a look at the catalog each second, which notices: %s', async (change, dropped) => {
    const { sql, clock, warm, server, misses } = await blog(await open())
    const cache = await warm()
    const before = await truth(cache)
    await sql(change)
    await clock.advance(1000)
    expect([loadersIn(await misses(cache)), await misses(await server())]).toEqual([dropped, []])
    expect(await everything(cache)).toEqual(await truth(cache))
    expect(await everything(cache)).not.toEqual(before)
  })

  test('a change that no trigger saw, while no server ran, is noticed too', async () => {
    const { sql, warm, server, misses } = await blog(await open())
    await (await warm()).close()
    await sql('TRUNCATE visits_1')
    expect(loadersIn(await misses(await server()))).toEqual(['visits'])
  })

  test('while a trigger is missing, its loaders and their dependents are not cached, which is reported once', async () => {
    const { db, sql, clock, loaders, warm, misses, world, fetched } = await blog(await open())
    const card = defineLoader({
      batch: (ids) => ids.map((id) => fetched.push(`card ${id}`) && id),
      dependsOn: (id) => ({ user: id }),
    })
    const own = { ...loaders, card }
    const [cache, unaware] = [
      await warm({ own }),
      await warm({ own, clock: undefined, follow: { maxLag: '1h' } }),
    ]
    await sql('ALTER TABLE users DISABLE TRIGGER USER')
    await clock.advance(1000)
    for (const name of ['first', 'second']) {
      await sql(`UPDATE users SET name = '${name}'`)
      expect(loadersIn(await misses(cache))).toEqual(['card', 'user'])
      expect((await everything(cache)).profile[0][0].name).toBe(name)
      await misses(unaware)
    }
    expect(world.errors.map(({ message }) => message)).toEqual([
      expect.stringMatching(/"users" is missing or disabled.*not cached/),
    ])
    await db.query(changesSql(loaders))
    await clock.advance(1000)
    expect([loadersIn(await misses(cache)), await misses(cache)]).toEqual([['card', 'user'], []])
  })

  test('a value that is no ID drops the whole loader, with one report', async () => {
    const { sql, warm, misses, world, fetched } = await blog(await open())
    await sql('CREATE TABLE days (day date)')
    const day = defineLoader({
      batch: (ids) => ids.map((id) => fetched.push(`day ${id}`)),
      tables: { days: 'day' },
    })
    const cache = await warm({ own: { day } })
    for (const _ of [1, 2]) {
      await sql('INSERT INTO days VALUES (now())')
      expect(await misses(cache)).toHaveLength(4)
    }
    expect(world.errors).toMatchObject([
      { code: 'INVALID_TARGET', message: expect.stringContaining('{ columns, id }') },
    ])
  })
})

describe('on PostgreSQL', () => {
  const postgres = usePostgres()

  test('a fleet that starts at once installs one trigger', async () => {
    const { db, server, world } = await blog(await newDatabase(postgres()))
    await Promise.all([1, 2, 3, 4, 5].map(() => server({ clock: undefined, follow: { timeout: '20s' } })))
    const { rows } = await db.query(
      "SELECT FROM pg_trigger WHERE tgrelid = 'users'::regclass AND NOT tgisinternal",
    )
    expect([rows.length, world.errors]).toEqual([2, []])
  })

  test('an install gives up on a table that stays locked, and the next call tries again', async () => {
    const { url, unstarted } = await blog(await newDatabase(postgres()))
    const other = await clientAt(url)
    await other.query("BEGIN; UPDATE users SET name = 'held'")
    const cache = unstarted()
    await expect(cache.sync()).rejects.toThrow('kept the table locked')
    await other.query('COMMIT')
    expect(await cache.sync()).toEqual({ delivered: true })
  })

  test('a role that owns nothing is told what it needs', async () => {
    const { name, urlFor, adminUrl, sql, loaders, unstarted, misses } = await blog(
      await newDatabase(postgres()),
    )
    await poolAt(adminUrl).query(`CREATE ROLE ${name}_app LOGIN`)
    const cache = unstarted({ db: poolAt(urlFor(`${name}_app`)) })
    await expect(cache.sync()).rejects.toThrow('as a role that owns the table')
    await sql(changesSql(loaders))
    const { message } = await cache.sync().catch((error) => error)
    await sql(message.slice(message.indexOf('GRANT')))
    await cache.sync()
    await misses(cache)
    await sql('DELETE FROM friendships')
    expect(await misses(cache)).toEqual(['friends 1', 'friends 2'])
  })

  test('a later format is refused, and is not overwritten', async () => {
    const { sql, loaders, server } = await blog(await newDatabase(postgres()))
    await sql(changesSql(loaders))
    await sql("COMMENT ON TABLE freshloader_changes.records IS 'freshloader format 2'")
    await expect(server()).rejects.toThrow('Upgrade freshloader')
    await expect(sql(changesSql(loaders))).rejects.toThrow('Upgrade freshloader')
  })

  test('a database that cannot be reached rejects the first sync, and is tried again', async () => {
    const { db, clock, unstarted, misses } = await blog(await newDatabase(postgres()))
    let isDown = true
    const cache = unstarted({
      db: { query: (...args) => (isDown ? Promise.reject(new Error('refused')) : db.query(...args)) },
    })
    await expect(cache.sync()).rejects.toMatchObject({
      code: 'CHECK_FAILED',
      message: expect.stringContaining('refused'),
    })
    isDown = false
    await clock.advance(5000)
    await cache.forRequest()
    await cache.settle()
    expect([(await misses(cache)).length, await misses(cache)]).toEqual([28, []])
  })

  test('a client inside a transaction is refused, since it would take its own writes for committed', async () => {
    const { url, server, world } = await blog(await newDatabase(postgres()))
    const client = await clientAt(url)
    const cache = await server({ db: client })
    await client.query('BEGIN; DELETE FROM users')
    expect(await cache.sync()).toEqual({ delivered: false })
    expect(world.errors[0].message).toContain('a pool, not a client')
  })
})
