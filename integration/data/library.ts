import pg from 'pg'
import { afterAll, beforeAll, beforeEach, expect } from 'vitest'
import { startPostgres } from '../../services/postgres.js'
import { read } from '../../test/support/local.js'
import { redisWorld, useRedis } from '../../test/support/world.js'

const TABLES = `
  drop table if exists authors, books, genres, book_genres;
  create table authors (id int primary key, name text not null, born timestamptz not null);
  create table books (
    id int primary key, title text not null, price numeric(30, 2) not null, sold bigint not null,
    cover bytea not null, details jsonb not null, author_id int not null references authors
  );
  create table genres (id int primary key, name text not null);
  create table book_genres (book_id int, genre_id int, rank int not null);
  insert into authors values (1, 'Jane Austen', '1975-12-16T00:00:00Z');
  insert into books values (1, 'Emma', 12345678901234567.10, 9007199254740993, '\\x00ff', '{"pages": [1, 2], "$": null}', 1);
  insert into genres values (1, 'Romance');
  insert into book_genres values (1, 1, 7);
`

/** Starts PostgreSQL, and gives each test the same rows. `connect` returns how to disconnect. Gives a pool. */
export function useLibrary(connect: (url: string) => () => Promise<unknown>): () => pg.Pool {
  let postgres: Awaited<ReturnType<typeof startPostgres>>
  let pool: pg.Pool
  let disconnect: () => Promise<unknown>
  beforeAll(async () => {
    postgres = await startPostgres()
    pool = new pg.Pool({ connectionString: postgres.url })
    pool.on('error', () => {})
    disconnect = connect(postgres.url)
  })
  beforeEach(async () => void (await pool.query(TABLES)))
  afterAll(async () => {
    await Promise.all([disconnect?.(), pool?.end()])
    await postgres?.stop()
  })
  return () => pool
}

/** Starts Redis. The function that it returns makes two caches on it. */
export function useTwoCaches() {
  const redis = useRedis()
  return (loaders, classes = {}, options = {}) => {
    const world = redisWorld(redis())
    const [a, b] = [0, 1].map(() => world.server(loaders, { classes, ...options }))

    /** The ID's value from the source, from the first cache's memory, from Redis and from the second's memory. */
    async function fromEachLevel(loader: string, id: unknown) {
      const values = []
      for (const cache of [a, a, b, b]) {
        values.push(await read(cache, loader, id))
        await world.settled()
      }
      const counts = [a, b].map((cache) => cache.stats()[loader])
      expect(world.errors).toEqual([])
      expect(counts).toMatchObject([
        { source: { fetches: 1 }, memory: { hits: 1 } },
        { source: { fetches: 0 }, store: { hits: 1 }, memory: { hits: 1 } },
      ])
      return values
    }
    return { a, b, fromEachLevel }
  }
}
