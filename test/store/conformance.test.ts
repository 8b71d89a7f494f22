import { conformanceTests } from 'freshloader/conformance'
import { embeddedStore, logCalls, type Store, withMiddleware } from 'freshloader/store'
import { describe, expect, test } from 'vitest'

describe('the embedded store', () => {
  const store = embeddedStore()
  for (const { name, run } of conformanceTests(() => store)) test(name, run)
})

describe('a store behind middleware', () => {
  const store = withMiddleware(
    embeddedStore(),
    logCalls(() => {}),
  )
  for (const { name, run } of conformanceTests(async () => store)) test(name, run)
})

const mapReads = (good: Store, change): Partial<Store> => ({
  read: (namespace, cursor, reads) => good.read(namespace, cursor, reads.map(change)),
})
const mapFills = (good: Store, change): Partial<Store> => ({
  write: (namespace, writes) =>
    good.write(
      namespace,
      writes.map((write) => ({ ...write, fill: write.fill && { ...write.fill, ...change(write.fill) } })),
    ),
})
const mapPages = (good: Store, change): Partial<Store> => ({
  catchUp: (namespace, cursor) =>
    good.catchUp(namespace, cursor).then((page) => ({ ...page, ...(cursor !== undefined && change(page)) })),
})

const BROKEN: [fault: string, caughtBy: string, breakIt: (good: Store) => Partial<Store>][] = [
  [
    'ignores variants',
    'kept apart',
    (good) => ({
      ...mapReads(good, (read) => ({ ...read, variant: '' })),
      write: (namespace, writes) =>
        good.write(
          namespace,
          writes.map((write) => ({ ...write, variant: '' })),
        ),
    }),
  ],
  ['keeps data as text', 'byte for byte', (good) => mapFills(good, ({ data }) => ({ data: String(data) }))],
  ['forgets dependencies', 'any of its dependencies', (good) => mapFills(good, () => ({ dependencies: [] }))],
  ['always overwrites', 'first of two fills', (good) => mapFills(good, () => ({ overwrite: true }))],
  [
    'deletes on expiry',
    'stays until keepFor',
    (good) => mapFills(good, (fill) => ({ keepFor: fill.freshFor })),
  ],
  [
    'gives no leases',
    'wins the lease',
    (good) => mapReads(good, (read) => ({ ...read, claim: read.claim && { ...read.claim, lease: 0 } })),
  ],
  [
    'answers in its own order',
    'answered in order',
    (good) => mapReads(good, (read) => ({ ...read, ids: read.ids.toSorted() })),
  ],
  [
    'reorders the log',
    'each record in order',
    (good) => mapPages(good, (page) => ({ records: page.records.toReversed() })),
  ],
  ['hides a gap', 'far behind', (good) => mapPages(good, () => ({ status: 'complete' }))],
  [
    'skips whole loaders',
    'all that its subject names',
    (good) => ({
      invalidate: (namespace, record) =>
        good.invalidate(namespace, {
          ...record,
          subjects: record.subjects.filter((subject) => subject.includes(':')),
        }),
    }),
  ],
  [
    'takes late writes',
    'from before an invalidation',
    (good) => ({
      async write(namespace, [write]) {
        const claim = { maxAge: 0, lease: 1, hold: 60_000 }
        const [[{ ticket }]] = await good.read(namespace, undefined, [{ ...write, ids: [write.id], claim }])
        return good.write(namespace, [{ ...write, ticket }])
      },
    }),
  ],
  [
    'lets anyone unlock',
    'one owner',
    (good) => ({
      unlock: async (namespace, name) =>
        (await good.unlock(namespace, name, 'a')) || good.unlock(namespace, name, 'b'),
    }),
  ],
]

test.each(BROKEN)('a store that %s fails', async (_, caughtBy, breakIt) => {
  const good = withMiddleware(embeddedStore(), (_call, next) => next())
  const tests = conformanceTests(() => ({ ...good, ...breakIt(good) })).filter(({ name }) =>
    name.includes(caughtBy),
  )
  expect(tests).toHaveLength(1)
  await expect(tests[0].run()).rejects.toMatchObject({ code: 'ERR_ASSERTION' })
})

test('anything but a function that returns a store is refused', async () => {
  expect(() => conformanceTests(embeddedStore() as never)).toThrow(/argument of conformanceTests/)
  await expect(conformanceTests(() => ({}) as never)[0].run()).rejects.toMatchObject({
    code: 'INVALID_OPTION',
  })
})
