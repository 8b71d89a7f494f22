import { eq, inArray, relations } from 'drizzle-orm'
import { drizzle } from 'drizzle-orm/node-postgres'
import { bigint, customType, integer, jsonb, numeric, pgTable, text, timestamp } from 'drizzle-orm/pg-core'
import { defineLoader } from 'freshloader'
import PostgresInterval from 'postgres-interval'
import { expect, test } from 'vitest'
import { read } from '../../test/support/local.js'
import { testFollowing } from './following.js'
import { useLibrary, useTwoCaches } from './library.js'

const authors = pgTable('authors', {
  id: integer().primaryKey(),
  name: text(),
  born: timestamp({ withTimezone: true }),
})
const books = pgTable('books', {
  id: integer().primaryKey(),
  title: text(),
  price: numeric(),
  sold: bigint({ mode: 'bigint' }),
  cover: customType({ dataType: () => 'bytea' })(),
  details: jsonb(),
  authorId: integer('author_id'),
})
const schema = {
  authors,
  books,
  ofBooks: relations(books, ({ one }) => ({
    author: one(authors, { fields: [books.authorId], references: [authors.id] }),
  })),
}

let db: ReturnType<typeof drizzle<typeof schema>>
const pool = useLibrary((url) => {
  db = drizzle(url, { schema })
  db.$client.on('error', () => {})
  return () => db.$client.end()
})
const twoCaches = useTwoCaches()

const fetch = (ids) => db.query.books.findMany({ where: inArray(books.id, ids), with: { author: true } })
const loaders = {
  author: defineLoader({ fetch: (ids) => db.select().from(authors).where(inArray(authors.id, ids)) }),
  book: defineLoader({ fetch, dependsOn: (book) => ({ author: book.authorId }) }),
}

test('rows are the same from every level, with no set-up', async () => {
  const [expected] = await fetch([1])
  expect(expected).toMatchObject({
    sold: 9007199254740993n,
    cover: Buffer.from([0, 255]),
    author: { born: expect.any(Date) },
  })
  for (const book of await twoCaches(loaders).fromEachLevel('book', 1)) expect(book).toStrictEqual(expected)
})

test('the other cache sees a write', async () => {
  const { a, b, fromEachLevel } = twoCaches(loaders)
  await fromEachLevel('book', 1)
  await fromEachLevel('author', 1)
  await db.update(authors).set({ name: 'A Lady' }).where(eq(authors.id, 1))
  await a.invalidate({ author: 1 })
  expect([(await read(b, 'book', 1)).author.name, (await read(b, 'author', 1)).name]).toEqual([
    'A Lady',
    'A Lady',
  ])
})

test('an interval from the driver needs its class, and the error names it', async () => {
  const loan = defineLoader({
    fetch: async () => (await db.$client.query(`select 1 as id, interval '1 month 90 minutes' as term`)).rows,
  })
  await expect(read(twoCaches({ loan }).a, 'loan', 1)).rejects.toThrow('{ PostgresInterval }')
  for (const { term } of await twoCaches({ loan }, { PostgresInterval }).fromEachLevel('loan', 1)) {
    expect(term.toISOString()).toBe('P0Y1M0DT1H30M0S')
  }
})

testFollowing(pool, twoCaches, {
  books: fetch,
  booksBy: (ids) => db.select().from(books).where(inArray(books.authorId, ids)),
  writes: {
    'rename author 1 to A Lady': () => db.update(authors).set({ name: 'A Lady' }).where(eq(authors.id, 1)),
    'retitle all books of author 1 as Persuasion': () =>
      db.update(books).set({ title: 'Persuasion' }).where(eq(books.authorId, 1)),
    'add author 2, and upsert book 1 as hers, in a transaction': () =>
      db.transaction(async (tx) => {
        await tx.insert(authors).values({ id: 2, name: 'Anne', born: new Date(0) })
        const [book] = await tx.select().from(books)
        await tx
          .insert(books)
          .values(book)
          .onConflictDoUpdate({ target: books.id, set: { authorId: 2 } })
      }),
    'delete all books': () => db.delete(books),
  },
})
