import { PrismaPg } from '@prisma/adapter-pg'
import { defineLoader } from 'freshloader'
import { expect, test } from 'vitest'
import { read } from '../../test/support/local.js'
import { testFollowing } from './following.js'
import { useLibrary, useTwoCaches } from './library.js'
import { Prisma, PrismaClient } from './prisma/generated/client.js'

let prisma: PrismaClient
const pool = useLibrary((connectionString) => {
  prisma = new PrismaClient({ adapter: new PrismaPg({ connectionString }) })
  return () => prisma.$disconnect()
})
const twoCaches = useTwoCaches()

const fetch = (ids) => prisma.author.findMany({ where: { id: { in: ids } }, include: { books: true } })
const loaders = {
  author: defineLoader({ fetch, dependsOn: (author) => ({ book: author.books.map((book) => book.id) }) }),
  book: defineLoader({ fetch: (ids) => prisma.book.findMany({ where: { id: { in: ids } } }) }),
}
const classes = { Decimal: Prisma.Decimal }

test('rows are the same from every level, and are shared', async () => {
  const values = await twoCaches(loaders, classes).fromEachLevel('author', 1)
  const [expected] = await fetch([1])
  for (const author of values) {
    expect(author).toStrictEqual(expected)
    expect(author.books[0].price.times(3).toString()).toBe('37037036703703701.3')
    expect(author.books[0].sold).toBe(9007199254740993n)
  }
  expect(values[1]).toBe(values[0])
})

test('a cached amount can be written back, and the other cache sees the write', async () => {
  const { a, b, fromEachLevel } = twoCaches(loaders, classes)
  const [, , author] = await fromEachLevel('author', 1)
  await prisma.book.update({ where: { id: 1 }, data: { price: author.books[0].price.plus(1) } })
  await a.invalidate({ book: 1 })
  expect((await read(b, 'author', 1)).books[0].price.toFixed(2)).toBe('12345678901234568.10')
})

test('computed fields of an extended client are kept', async () => {
  const shout = { needs: { name: true }, compute: ({ name }) => name.toUpperCase() }
  const extended = prisma.$extends({ result: { author: { shout } } })
  const author = defineLoader({ fetch: (ids) => extended.author.findMany({ where: { id: { in: ids } } }) })
  for (const row of await twoCaches({ author }).fromEachLevel('author', 1))
    expect(row.shout).toBe('JANE AUSTEN')
})

test('without the set-up, the error gives it', async () => {
  await expect(read(twoCaches(loaders).a, 'author', 1)).rejects.toThrow(
    /"Decimal" at value\.books\[0\]\.price.*\{ Decimal: Prisma\.Decimal \}/,
  )
})

testFollowing(pool, twoCaches, {
  classes,
  books: (ids) => prisma.book.findMany({ where: { id: { in: ids } }, include: { author: true } }),
  booksBy: (ids) => prisma.book.findMany({ where: { authorId: { in: ids } } }),
  writes: {
    'rename author 1 to A Lady': () =>
      prisma.book.update({ where: { id: 1 }, data: { author: { update: { name: 'A Lady' } } } }),
    'retitle all books of author 1 as Persuasion': () =>
      prisma.book.updateMany({ where: { authorId: 1 }, data: { title: 'Persuasion' } }),
    'add author 2, and upsert book 1 as hers, in a transaction': () =>
      prisma.$transaction(async (tx) => {
        await tx.author.create({ data: { id: 2, name: 'Anne', born: new Date(0) } })
        const book = await tx.book.findFirstOrThrow()
        await tx.book.upsert({ where: { id: 1 }, create: book, update: { authorId: 2 } })
      }),
    'delete all books': () => prisma.book.deleteMany(),
  },
})
