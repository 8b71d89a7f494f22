import { defineLoader } from 'freshloader'
import { expect, onTestFinished, test } from 'vitest'
import { read, readMany } from '../support/local.js'
import { users } from '../support/source.js'
import { describeStores } from '../support/world.js'

const OPERATIONS = {
  setMany: (cache, rows) =>
    cache.setMany(
      'user',
      rows.map((row) => [row.id, row]),
    ),
  setManyIfAbsent: (cache, rows) =>
    cache.setManyIfAbsent(
      'user',
      rows.map((row) => [row.id, row]),
    ),
  refreshMany: (cache, rows) =>
    cache.refreshMany(
      'user',
      rows.map(({ id }) => id),
    ),
  writeThroughMany: (cache, rows) =>
    cache.writeThroughMany(
      'user',
      rows.map(({ id }) => id),
      () => rows,
    ),
}

/** Counts calls of `note`, and remembers the most that one turn of the event loop has seen. */
function perTurn() {
  const counter = { now: 0, most: 0, note: () => (counter.most = Math.max(counter.most, ++counter.now)) }
  const turn = () => {
    counter.now = 0
    next = setImmediate(turn)
  }
  let next = setImmediate(turn)
  onTestFinished(() => clearImmediate(next))
  return counter
}

describeStores('a large job', (newWorld) => {
  test.each(Object.entries(OPERATIONS))(
    '%s caches all of 25,000 rows, beside other writes',
    async (_name, run) => {
      const world = newWorld()
      const db = users(25_000)
      const [a, b] = [1, 2].map(() => world.server({ user: defineLoader({ fetch: db.fetch }) }))
      await Promise.all([
        run(a, db.all()),
        a.invalidate({ user: 'other' }),
        b.invalidate({ user: 'another' }),
      ])
      const ids = db.all().map(({ id }) => id)
      const levels = async (cache) => new Set((await cache.peekMany('user', ids)).map(({ level }) => level))
      expect([await levels(a), await levels(b)]).toEqual([new Set(['memory']), new Set(['store'])])
    },
  )

  test('lets other work run between values that are small but have many dependencies', async () => {
    const copied = perTurn()
    const dependsOn = (_, id) =>
      copied.note() && { user: Array.from({ length: 500 }, (_, at) => 500 * id + at) }
    const list = defineLoader({ batch: (ids) => ids, dependsOn, levels: 'memory' })
    const cache = newWorld().server({ user: defineLoader({ fetch: users(0).fetch }), list })
    const ids = Array.from({ length: 40 }, (_, id) => id)
    expect(await readMany(cache, 'list', ids)).toEqual(ids)
    expect(copied.most).toBeLessThan(15)
  })

  test('starts thousands of requests that share a catch-up over several turns', async () => {
    const cache = newWorld().server({ user: defineLoader({ fetch: users(0).fetch }) })
    const started = perTurn()
    await Promise.all(Array.from({ length: 2000 }, () => cache.forRequest().then(started.note)))
    expect(started.most).toBeLessThan(500)
  })

  test('starts thousands of variants over several turns, and answers each', async () => {
    const fetched = perTurn()
    const page = defineLoader({
      batch: (ids, { args }) => fetched.note() && ids.map(() => args.page),
      levels: 'memory',
    })
    const loaders = await newWorld()
      .server({ page }, { limits: { maxFetches: 5000 } })
      .forRequest()
    const pages = Array.from({ length: 2000 }, (_, at) => at)
    expect(await Promise.all(pages.map((at) => loaders.page.load(1, { page: at })))).toEqual(pages)
    expect(fetched.most).toBeLessThanOrEqual(500)
  })

  test('leaves out the one row of many that another write overtook', async () => {
    const world = newWorld()
    const db = users(25_000)
    const [a, b] = [1, 2].map(() => world.server({ user: defineLoader({ fetch: db.fetch }) }))
    const rows = db.all()
    await a.writeThroughMany(
      'user',
      rows.map(({ id }) => id),
      async () => {
        db.put({ id: 7, name: 'v2' })
        await b.invalidate({ user: 7 })
        return rows
      },
    )
    expect([(await read(a, 'user', 7)).name, (await read(b, 'user', 7)).name, db.calls]).toEqual([
      'v2',
      'v2',
      [[7]],
    ])
  })

  test('is copied, seeded and decoded over many turns of the event loop', async () => {
    const world = newWorld()
    const built = perTurn()
    class Mark {}
    const classes = { Mark: { class: Mark, encode: () => 0, decode: () => built.note() && new Mark() } }
    const rowsOf = (list) =>
      Array.from({ length: 100 }, (_, n) => ({ id: `${list} ${n}`, text: 'x'.repeat(200), mark: new Mark() }))
    const loaders = {
      row: defineLoader({ fetch: () => [] }),
      list: defineLoader({ batch: (ids) => ids.map(rowsOf), seeds: (rows) => ({ row: rows }) }),
    }
    const ids = Array.from({ length: 200 }, (_, n) => n)
    const [a, b] = [1, 2].map(() => world.server(loaders, { classes }))
    await readMany(a, 'list', ids)
    await a.close()
    await readMany(b, 'list', ids)
    await b.setMany(
      'list',
      ids.map((id) => [id, rowsOf(id)]),
    )
    expect(b.stats().list.store.hits).toBe(200)
    expect(built.most).toBeLessThan(5000)
  })
})
