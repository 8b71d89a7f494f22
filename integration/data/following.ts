import { defineLoader } from 'freshloader'
import { postgresChanges, undeclaredTables } from 'freshloader/postgres'
import type pg from 'pg'
import { expect, test } from 'vitest'
import { read } from '../../test/support/local.js'
import type { useTwoCaches } from './library.js'

/** The same reads and writes, each in the words of one ORM. */
interface Orm {
  classes?: object
  /** Books with their `author`. */
  books(ids: number[]): Promise<{ id: number }[]>
  /** Books with their `authorId`. */
  booksBy(authorIds: number[]): Promise<{ authorId: number }[]>
  /** In order. None calls the cache. */
  writes: Record<
    | 'rename author 1 to A Lady'
    | 'retitle all books of author 1 as Persuasion'
    | 'add author 2, and upsert book 1 as hers, in a transaction'
    | 'delete all books',
    () => Promise<unknown>
  >
}

/** What must hold for any ORM, on caches that follow PostgreSQL and have no rule. */
export function testFollowing(
  pool: () => pg.Pool,
  twoCaches: ReturnType<typeof useTwoCaches>,
  orm: Orm,
): void {
  const following = (tables) => {
    const loaders = {
      book: defineLoader({ fetch: orm.books, tables }),
      shelf: defineLoader({
        fetch: orm.booksBy,
        groupBy: (book) => book.authorId,
        tables: { books: 'author_id' },
      }),
    }
    return twoCaches(loaders, orm.classes, {
      changes: postgresChanges(pool(), { install: true, timeout: '20s' }),
    })
  }

  test('with no rule, both caches see each write', async () => {
    const { a, b, fromEachLevel } = following({ books: 'id', authors: true })
    await a.sync()
    await b.sync()
    await fromEachLevel('book', 1)
    await fromEachLevel('shelf', 1)
    const view = async (cache) => {
      const book = await read(cache, 'book', 1)
      const shelves = [await read(cache, 'shelf', 1), await read(cache, 'shelf', 2)]
      return [
        book && `${book.title} by ${book.author.name}`,
        ...shelves.map((books) => books.map(({ title }) => title)),
      ]
    }
    const expected = {
      'rename author 1 to A Lady': ['Emma by A Lady', ['Emma'], []],
      'retitle all books of author 1 as Persuasion': ['Persuasion by A Lady', ['Persuasion'], []],
      'add author 2, and upsert book 1 as hers, in a transaction': ['Persuasion by Anne', [], ['Persuasion']],
      'delete all books': [null, [], []],
    }
    for (const [write, after] of Object.entries(expected)) {
      await orm.writes[write]()
      expect([await view(b), await view(a)], write).toEqual([after, after])
    }
  })

  test('undeclaredTables finds a forgotten join, and nothing once it is declared', async () => {
    const samples = { book: { id: 1 }, shelf: { id: 1 } }
    expect(await undeclaredTables(following({ books: 'id' }).a, pool(), samples)).toEqual([
      { loader: 'book', table: 'authors' },
    ])
    expect(await undeclaredTables(following({ books: 'id', authors: true }).a, pool(), samples)).toEqual([])
  })
}
