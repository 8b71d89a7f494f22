import fc from 'fast-check'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { type RedisCluster, startCluster } from '../support/cluster.js'
import { useRedis } from '../support/world.js'
import { app } from './harness.js'

const redis = useRedis()
let cluster: RedisCluster
beforeAll(async () => {
  cluster = await startCluster()
})
afterAll(() => cluster?.stop())

const RUNS = { seed: 20_260_101, numRuns: 120, endOnFailure: true }

const bytes = fc
  .oneof(
    fc.uint8Array({ maxLength: 80, size: 'max' }),
    fc.uint8Array({ minLength: 12, maxLength: 12 }),
    fc.string({ unit: fc.constantFrom(...'0a \n{}:*#%') }),
    fc.constantFrom('', '0123456789ab', 'json {"$":"Class"}', 'json+deflate x', '\xff'.repeat(24)),
  )
  .map((data) => Buffer.from(data as string))
const wrongType = fc.constantFrom(
  ['LPUSH', 'x'],
  ['HSET', 'x', 'y'],
  ['SADD', 'x'],
  ['SET', 'x'],
  ['XADD', '*', 'x', 'y'],
)

describe.each([
  ['standalone', () => redis().client()],
  ['Cluster', () => cluster.client()],
])('on %s', (_, connect) => {
  function setUp() {
    const made = app(connect)
    const [a, b] = [made.server({ leaseWait: 5 }), made.server({ leaseWait: 5, memory: false })]
    let version = 1

    /** Damages Redis after a write, then checks that reads are right and that caching goes on. */
    const survives = async (
      damage: () => Promise<unknown>,
      write = (name: string): Promise<unknown> => b.rename(name),
    ) => {
      await Promise.all([a.name(), a.team()])
      await made.world.settled()
      const name = `v${++version}`
      await write(name)
      await damage()
      for (const server of [b, a])
        expect([await server.name(), await server.team()]).toEqual([name, [name, 'v1']])
      await made.world.settled()
      expect(await b.cache.peek('user', 1)).toMatchObject({ value: { name } })
      expect(made.world.errors.filter(({ code }) => !code.startsWith('CORRUPT_'))).toEqual([])
    }
    return { ...made, a, b, survives, admin: connect() }
  }

  test('an entry or a stamp of any bytes is a miss', async () => {
    const { admin, key, survives } = setUp()
    const target = fc.constantFrom(':user:1}', ':user:1}:1:', ':team:1}', ':team:1}:1:', ':user}')
    await fc.assert(
      fc.asyncProperty(target, bytes, (rest, data) => survives(() => admin.set(key(rest), data))),
      RUNS,
    )
  })

  test('an entry with good stamps and any times, dependencies and payload is a reported miss', async () => {
    const { world, admin, key, b, survives, expectReport } = setUp()
    const entry = key(':user:1}:1:')
    await fc.assert(
      fc.asyncProperty(fc.constantFrom(24, 32, 40, 48, 49), bytes, (keep, data) =>
        survives(async () => {
          await b.name()
          await world.settled()
          const header = (await admin.getBuffer(entry)) as Buffer
          await admin.set(entry, Buffer.concat([header.subarray(0, keep), data]))
        }),
      ),
      RUNS,
    )
    expectReport('CORRUPT_ENTRY', /treated as a miss/)
  })

  test('a key of any type is replaced', async () => {
    const { admin, key, survives } = setUp()
    const target = fc.constantFrom(':user:1}', ':user:1}:1:', ':user}', '}:log', '}:state')
    await fc.assert(
      fc.asyncProperty(target, wrongType, (rest, [command, ...args]) =>
        survives(() => admin.del(key(rest)).then(() => admin.call(command, key(rest), ...args))),
      ),
      { ...RUNS, numRuns: 60 },
    )
  })

  test('a state of any bytes brings no cleared entry back', async () => {
    const { admin, db, key, b, survives } = setUp()
    const clearUsers = (name: string) => {
      db.put({ id: 1, name })
      return b.cache.invalidateAll('user')
    }
    const field = fc.constantFrom('epoch', 'version', 'server', 'loader:user', 'loader:team', 'other')
    // Nothing could tell a well-formed token from one of ours.
    const malformed = bytes.filter((data) => !/^[\da-f]{12}$/.test(`${data}`))
    await fc.assert(
      fc.asyncProperty(field, malformed, (name, data) =>
        survives(() => admin.hset(key('}:state'), name, data), clearUsers),
      ),
      RUNS,
    )
  })

  test('a log record of any bytes is survived', async () => {
    const { admin, key, survives } = setUp()
    const fields = fc.array(fc.tuple(fc.oneof(fc.constantFrom('o', 's'), bytes), bytes), {
      minLength: 1,
      maxLength: 4,
    })
    await fc.assert(
      fc.asyncProperty(fields, (pairs) => survives(() => admin.xadd(key('}:log'), '*', ...pairs.flat()))),
      RUNS,
    )
  })

  test('a log record that cannot be read drops memory, and is reported', async () => {
    const { admin, key, a, expectReport } = setUp()
    await a.warm()
    await admin.xadd(key('}:log'), '*', 'o', 'other', 's', 'user:{1')
    expect(await a.cache.peek('user', 1)).toMatchObject({ level: 'store' })
    expectReport('CORRUPT_LOG', /memory was dropped/)
  })
})
