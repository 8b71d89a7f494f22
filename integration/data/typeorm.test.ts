import { DataSource, EntitySchema, In } from 'typeorm'
import { beforeAll } from 'vitest'
import { testFollowing } from './following.js'
import { useLibrary, useTwoCaches } from './library.js'

const id = { type: 'int', primary: true } as const
const Author = new EntitySchema({
  name: 'authors',
  columns: { id, name: { type: 'text' }, born: { type: 'timestamptz' } },
})
const Book = new EntitySchema({
  name: 'books',
  columns: {
    id,
    title: { type: 'text' },
    price: { type: 'numeric' },
    sold: { type: 'bigint' },
    cover: { type: 'bytea' },
    details: { type: 'jsonb' },
    authorId: { type: 'int', name: 'author_id' },
  },
  relations: { author: { type: 'many-to-one', target: 'authors', joinColumn: { name: 'author_id' } } },
})

let source: DataSource
const pool = useLibrary((url) => {
  source = new DataSource({ type: 'postgres', url, entities: [Author, Book] })
  return () => source.destroy()
})
beforeAll(async () => void (await source.initialize()))

testFollowing(pool, useTwoCaches(), {
  books: (ids) => source.manager.find(Book, { where: { id: In(ids) }, relations: { author: true } }),
  booksBy: (ids) => source.manager.findBy(Book, { authorId: In(ids) }),
  writes: {
    'rename author 1 to A Lady': () => source.manager.save(Author, { id: 1, name: 'A Lady' }),
    'retitle all books of author 1 as Persuasion': () =>
      source.manager.update(Book, { authorId: 1 }, { title: 'Persuasion' }),
    'add author 2, and upsert book 1 as hers, in a transaction': () =>
      source.transaction(async (manager) => {
        await manager.insert(Author, { id: 2, name: 'Anne', born: new Date(0) })
        const book = await manager.findOneByOrFail(Book, { id: 1 })
        await manager.upsert(Book, { ...book, authorId: 2 }, ['id'])
      }),
    'delete all books': () => source.createQueryBuilder().delete().from(Book).execute(),
  },
})
