import { defineLoader } from 'freshloader'
import { postgresChanges } from 'freshloader/postgres'
import { ManualClock } from '../support/clock.js'
import { embeddedWorld, type World } from '../support/world.js'
import type { Database } from './databases.js'

export const BLOG = `
  CREATE TABLE users (id int PRIMARY KEY, name text);
  CREATE TABLE posts (
    id int PRIMARY KEY, title text, comment_count int NOT NULL DEFAULT 0,
    author_id int REFERENCES users ON DELETE CASCADE, editor_id int REFERENCES users ON DELETE SET NULL
  );
  CREATE TABLE comments (id int PRIMARY KEY, post_id int REFERENCES posts ON DELETE CASCADE);
  CREATE FUNCTION count_comment() RETURNS trigger LANGUAGE plpgsql AS $$
    BEGIN UPDATE posts SET comment_count = comment_count + 1 WHERE id = NEW.post_id; RETURN NULL; END $$;
  CREATE TRIGGER counted AFTER INSERT ON comments FOR EACH ROW EXECUTE FUNCTION count_comment();
  CREATE TABLE friendships (a int, b int);
  CREATE TABLE visits (id int, year int, post_id int) PARTITION BY LIST (year);
  CREATE TABLE visits_1 PARTITION OF visits FOR VALUES IN (1);
  CREATE TABLE visits_2 PARTITION OF visits FOR VALUES IN (2);

  INSERT INTO users VALUES (1, 'Ada'), (2, 'Grace'), (3, 'Edsger');
  INSERT INTO posts VALUES (1, 'one', 0, 1, 2), (2, 'two', 0, 2, NULL), (3, 'three', 0, 2, 1);
  INSERT INTO comments VALUES (1, 1), (2, 2);
  INSERT INTO friendships VALUES (1, 2);
  INSERT INTO visits VALUES (1, 1, 1), (2, 2, 2);
`

export const IDS = [1, 2, 3, 4]

/** `fetched` lists each ID that a source was asked for, as `post 1`. */
export function blogLoaders(db: Database['db'], fetched: string[] = []) {
  const rows = (name, text) => async (ids) => {
    fetched.push(...ids.map((id) => `${name} ${id}`))
    return (await db.query(text, [ids])).rows
  }
  const list = (name, table, column) =>
    defineLoader({
      fetch: rows(name, `SELECT * FROM ${table} WHERE ${column} = ANY ($1) ORDER BY id`),
      groupBy: (row) => row[column],
      tables: { [table]: column },
    })
  const user = defineLoader({
    fetch: rows('user', 'SELECT * FROM users WHERE id = ANY ($1)'),
    tables: { users: 'id' },
  })
  const postsByAuthor = list('postsByAuthor', 'posts', 'author_id')
  return {
    user,
    post: defineLoader({
      fetch: rows('post', 'SELECT * FROM posts WHERE id = ANY ($1)'),
      tables: { posts: 'id' },
    }),
    postsByAuthor,
    comments: list('comments', 'comments', 'post_id'),
    visits: list('visits', 'visits', 'post_id'),
    friends: defineLoader({
      fetch: rows(
        'friends',
        'SELECT * FROM (SELECT a, b FROM friendships UNION SELECT b, a FROM friendships) pairs WHERE a = ANY ($1) ORDER BY b',
      ),
      groupBy: (row) => row.a,
      tables: { friendships: ['a', 'b'] },
    }),
    total: defineLoader({
      fetch: rows('total', 'SELECT id, (SELECT count(*)::int FROM comments) FROM unnest($1::int[]) id'),
      tables: { comments: true },
    }),
    profile: defineLoader({
      uses: { user, postsByAuthor },
      derive: async (id, { loaders }) => [await loaders.user.get(id), await loaders.postsByAuthor.get(id)],
    }),
  }
}

/** Every ID of every loader, in one request. */
export async function everything(cache, options = undefined) {
  const loaders = await cache.forRequest(undefined, options)
  const names = Object.keys(cache.stats())
  return Object.fromEntries(
    await Promise.all(names.map(async (name) => [name, await loaders[name].loadMany(IDS)])),
  )
}

export const truth = (cache) => everything(cache, { read: 'source-only' })

/** A blog with servers that follow it. They share a manual clock, unless `options` gives another. */
export async function blog(database: Database, world: World = embeddedWorld()) {
  await database.sql(BLOG)
  const clock = new ManualClock()
  const fetched: string[] = []
  const loaders = blogLoaders(database.db, fetched)
  const unstarted = ({ db = database.db, follow = {}, own = loaders, ...options } = {}) =>
    world.server(own, { clock, changes: postgresChanges(db, { install: true, ...follow }), ...options })
  const server = async (options = {}) => {
    const cache = unstarted(options)
    await cache.sync()
    return cache
  }
  /** What a request for everything has to fetch. */
  const misses = async (cache) => {
    fetched.length = 0
    await everything(cache)
    await world.settled()
    return fetched.splice(0).sort()
  }
  /** A server that has everything in memory and in the store. */
  const warm = async (options = {}) => {
    const cache = await server(options)
    await misses(cache)
    return cache
  }
  return { ...database, world, clock, fetched, loaders, unstarted, server, misses, warm }
}

/** The loaders in a list of fetched IDs. */
export const loadersIn = (fetched: string[]) => [...new Set(fetched.map((one) => one.split(' ')[0]))]
