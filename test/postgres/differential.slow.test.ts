import { makeExecutableSchema } from '@graphql-tools/schema'
import { postgresChanges } from 'freshloader/postgres'
import { graphql } from 'graphql'
import { expect, test } from 'vitest'
import { blinded } from '../chaos/blinded.js'
import { type Random, seeded } from '../chaos/random.js'
import { cachingExecutor } from '../support/executor.js'
import { type Gate, gate } from '../support/gate.js'
import { local } from '../support/local.js'
import { redisWorld, useRedis } from '../support/world.js'
import { BLOG, blogLoaders } from './blog.js'
import { clientAt, newDatabase, usePostgres } from './databases.js'

// For a deeper search: DIFFERENTIAL_SEED=7 DIFFERENTIAL_COMMITS=1000 npx vitest run test/postgres/differential
const SEED = process.env.DIFFERENTIAL_SEED ?? '1'
const COMMITS = Number(process.env.DIFFERENTIAL_COMMITS ?? 50)
const IDS = 10

const ROWS = `
  INSERT INTO users SELECT n, 'user' FROM generate_series(1, ${IDS}) n ON CONFLICT DO NOTHING;
  INSERT INTO posts SELECT n, 'post', 0, n, ${IDS + 1} - n FROM generate_series(1, ${IDS}) n ON CONFLICT DO NOTHING`

const through =
  (loader: string, column?: string) =>
  (row, { id }, { loaders }) =>
    column && row[column] === null ? null : loaders[loader].get(column ? row[column] : id)

const schema = makeExecutableSchema({
  typeDefs: `
    type User { id: Int, name: String }
    type Post { id: Int, title: String, comment_count: Int, author: User, editor: User }
    type Row { id: Int, year: Int, b: Int, count: Int }
    type Profile { user: User, posts: [Post] }
    type Query {
      post(id: Int): Post, profile(id: Int): Profile, total(id: Int): Row
      comments(id: Int): [Row], visits(id: Int): [Row], friends(id: Int): [Row]
    }`,
  resolvers: {
    Query: Object.fromEntries(
      ['post', 'profile', 'total', 'comments', 'visits', 'friends'].map((name) => [name, through(name)]),
    ),
    Post: { author: through('user', 'author_id'), editor: through('user', 'editor_id') },
    Profile: { user: ([user]) => user, posts: ([, posts]) => posts },
  },
})

const QUERIES = Array.from({ length: IDS }, (_, index) => [
  `{ post(id: ${index + 1}) { title comment_count author { name } editor { name } } comments(id: ${index + 1}) { id } }`,
  `{ profile(id: ${index + 1}) { user { name } posts { id title } } }`,
  `{ visits(id: ${index + 1}) { id year } friends(id: ${index + 1}) { b } }`,
])
  .flat()
  .concat('{ total(id: 1) { count } }')

function statements(random: Random): () => string {
  let serial = 100
  const id = () => 1 + random.below(IDS)
  const year = () => 1 + random.below(2)
  const kinds = [
    () => `UPDATE users SET name = '${serial}' WHERE id = ${id()}`,
    () =>
      `INSERT INTO users VALUES (${id()}, '${serial}') ON CONFLICT (id) DO UPDATE SET name = excluded.name`,
    // It cascades to posts and their comments, and sets editors to NULL.
    () => `DELETE FROM users WHERE id = ${id()}`,
    () => `INSERT INTO users SELECT n, '${serial}' FROM generate_series(1, ${IDS}) n ON CONFLICT DO NOTHING`,
    () => `UPDATE posts SET author_id = ${id()}, editor_id = ${id()} WHERE id = ${id()}`,
    () => `UPDATE posts SET title = '${serial}' WHERE author_id % 4 = ${random.below(4)}`,
    () => `UPDATE posts SET id = ${id()} WHERE id = ${id()}`,
    () =>
      `INSERT INTO posts VALUES (${id()}, '${serial}', 0, ${id()}) ON CONFLICT (id) DO UPDATE SET author_id = excluded.author_id`,
    () =>
      `INSERT INTO posts SELECT id, '${serial}', 0, id, id FROM users WHERE id % 2 = ${random.below(2)} ON CONFLICT DO NOTHING`,
    // Its trigger counts it in the post.
    () => `INSERT INTO comments VALUES (${serial}, ${id()})`,
    () => `UPDATE comments SET post_id = ${id()} WHERE post_id <= ${id()}`,
    () => `INSERT INTO friendships VALUES (${id()}, ${id()})`,
    () => `DELETE FROM friendships WHERE a <= ${id()}`,
    // The row that matters comes after more than a transaction records one by one.
    () =>
      `INSERT INTO friendships SELECT NULL, NULL FROM generate_series(1, 1001); INSERT INTO friendships VALUES (${id()}, ${id()});
      DELETE FROM friendships WHERE a IS NULL`,
    () => `INSERT INTO visits VALUES (${serial}, ${year()}, ${id()})`,
    () => `INSERT INTO visits_2 VALUES (${serial}, 2, ${id()})`,
    () => `UPDATE visits SET year = 3 - year WHERE post_id <= ${id()}`,
    () => `UPDATE visits_1 SET post_id = ${id()} WHERE post_id >= ${id()}`,
  ]
  return () => {
    serial++
    return random.pick(kinds)()
  }
}

/** A lock that another of the transactions holds, a foreign key and a duplicate key. */
const REFUSALS = ['55P03', '23503', '23505']

const postgres = usePostgres()
const redis = useRedis()

async function run(checked: typeof blinded) {
  const { db, url, sql } = await newDatabase(postgres())
  await sql(BLOG + ROWS)
  const random = seeded(SEED)
  const statement = statements(random)
  const seen = {
    changes: 0,
    overlaps: 0,
    rollbacks: 0,
    overtaken: 0,
    answers: 0,
    responseHits: 0,
    storeHits: 0,
  }
  const fetched = { cached: [], uncached: [] }

  /** Holds the rows of the fetches that begin while it is set. */
  let hold: Gate | undefined
  const slow = {
    async query(text, values) {
      const held = hold
      const result = await db.query(text, values)
      if (held) seen.overtaken++
      await held?.pass()
      return result
    },
  }
  const world = redisWorld(redis())
  const loaders = blogLoaders(slow, fetched.cached)
  const caches = [{}, { catchUp: 'push' } as const, { memory: { maxEntries: 60 } }].map((options) =>
    world.server(loaders, {
      ...options,
      changes: postgresChanges(checked(db), { install: true, timeout: '20s' }),
    }),
  )
  for (const cache of caches) {
    await cache.sync()
    cache.observe((event) => {
      if (event.type === 'hit' && event.loader === '$responses') seen.responseHits++
      if (event.type === 'hit' && event.level === 'store') seen.storeHits += event.count
    })
  }
  const executors = caches.map((cache) => cachingExecutor(cache, schema))
  const uncached = local(blogLoaders(db, fetched.uncached)).cache
  const truth = async (source: string) => {
    const contextValue = { loaders: await uncached.forRequest(undefined, { read: 'source-only' }) }
    return graphql({ schema, source, contextValue })
  }
  const answers = async (execute) =>
    JSON.parse(JSON.stringify(await Promise.all(QUERIES.map((query) => execute(query)))))

  let before = await answers(truth)
  /** Reads that fill the cache get their rows before the commit, and end after it, or even after a check. */
  async function commit(send: () => Promise<unknown>, history: string[]): Promise<void> {
    const held = gate()
    hold = held
    const racing = Promise.all(
      Array.from({ length: 4 }, () =>
        random.pick(executors)(random.pick(QUERIES), undefined, random.pick(['source-first', 'skip-memory'])),
      ),
    )
    await Promise.race([held.reached, racing])
    await send()
    hold = undefined
    if (random.chance(0.5)) await random.pick(caches).forRequest()
    held.open()
    const [expected, ...given] = await Promise.all([truth, ...executors].map(answers))
    expect([...expected, ...(await racing)].flatMap(({ errors }) => errors ?? [])).toEqual([])
    for (const [server, answer] of given.entries())
      expect(answer, `a stale answer on server ${server} after ${history.join('; ')}`).toEqual(expected)
    seen.answers += given.flat().length
    if (JSON.stringify(expected) !== JSON.stringify(before)) seen.changes++
    before = expected
  }

  // One statement runs at a time, and none waits for another, so a seed always gives the same SQL and the same rows.
  const sessions = await Promise.all(
    [0, 1, 2].map(async () => ({ client: await clientAt(url), history: [] })),
  )
  for (const { client } of sessions) await client.query("SET lock_timeout = '1ms'")
  const refused = (error) => {
    expect(REFUSALS, error.message).toContain(error.code)
    return 'refused'
  }
  for (let commits = 0; commits < COMMITS; ) {
    const { client, history } = random.pick(sessions)
    const others = sessions.filter((other) => other.client !== client && other.history.length > 0)
    const choice = random.fraction()
    if (history.length === 0 && choice < 0.25) {
      const truncates = others.length === 0 && random.chance(0.3)
      const text = truncates ? `TRUNCATE ${random.pick(['visits', 'comments'])}` : statement()
      await commit(() => (truncates ? sql(text) : client.query(text).catch(refused)), [text])
      commits++
    } else if (history.length === 0 || choice < 0.5) {
      if (history.length === 0) await client.query('BEGIN')
      const text = statement()
      const outcome = await client.query(`SAVEPOINT step; ${text}`).catch(refused)
      const end = outcome === 'refused' || random.chance(0.15) ? 'ROLLBACK TO step' : 'RELEASE step'
      await client.query(end)
      history.push(text, end)
    } else if (choice < 0.6) {
      await client.query('ROLLBACK')
      history.length = 0
      seen.rollbacks++
    } else {
      await commit(() => client.query('COMMIT'), history.splice(0))
      commits++
      if (others.length > 0) seen.overlaps++
    }
  }
  expect(world.errors).toEqual([])
  return { ...seen, fetchedShare: fetched.cached.length / (caches.length * fetched.uncached.length) }
}

test('after each commit, every cache answers as uncached loaders do', {
  timeout: 3000 * COMMITS,
}, async () => {
  const seen = await run((db) => db)
  expect(seen.changes).toBeGreaterThan(COMMITS / 2)
  expect(seen.overlaps).toBeGreaterThan(COMMITS / 4)
  expect(seen.rollbacks).toBeGreaterThan(0)
  expect(seen.overtaken).toBeGreaterThan(COMMITS)
  expect(seen.responseHits).toBeGreaterThan(seen.answers / 2)
  expect(seen.storeHits).toBeGreaterThan(COMMITS)
  expect(seen.fetchedShare).toBeLessThan(0.2)
})

test('with checks that find nothing, it fails', async () => {
  await expect(run(blinded)).rejects.toThrow(/^a stale answer on server \d after/)
})
