// A slot is open from the start of its move to the end, which can be long if the move is stuck.
import slotOf from 'cluster-key-slot'
import { Cluster } from 'ioredis'
import { Cluster as Cluster5 } from 'ioredis5'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { pushFleet } from '../push/holder.js'
import { type RedisCluster, startCluster } from '../support/cluster.js'
import { app } from './harness.js'

let cluster: RedisCluster
beforeAll(async () => {
  cluster = await startCluster()
})
afterAll(() => cluster?.stop())

const WRITES = [
  (cache) => cache.invalidate({ user: 1 }),
  (cache) => cache.invalidateAll('user'),
  (cache) => cache.clear(),
  (cache) => cache.invalidate({ user: 1 }),
]

describe.each([
  [6, Cluster, 'request'],
  [5, Cluster5, 'request'],
  [6, Cluster, 'push'],
])('with ioredis %i', (_, Client, catchUp) => {
  function setUp() {
    const made = app(() => cluster.client({ keyPrefix: 'app:' }, Client as typeof Cluster))
    const key = (rest: string) => `app:${made.key(rest)}`
    const [a, b] = [made.server({ catchUp }), made.server({ catchUp })]
    const expectFresh = async () => {
      for (const [index, write] of WRITES.entries()) {
        const name = `write ${index}`
        made.db.put({ id: 1, name })
        expect(await write(a.cache)).toEqual({ delivered: true })
        expect([await b.name(), await b.team()]).toEqual([name, [name, 'v1']])
        await made.world.settled()
      }
      // A server may be unable to hold a permit, but no call fails.
      expect(made.world.errors.filter(({ message }) => !message.includes('cannot push'))).toEqual([])
    }
    return { ...made, key, a, b, expectFresh }
  }

  describe(`and catchUp: ${catchUp}`, () => {
    test.each([
      ['no key has moved', []],
      ['the list of permits has moved', ['permits']],
      ['the log has moved without the list of permits', ['log', 'state']],
      ['every key has moved', ['log', 'state', 'permits']],
    ])('invalidations are delivered while the slot of the log is open and %s', async (_name, moved) => {
      const { key, b, expectFresh } = setUp()
      await b.warm()
      const slot = await cluster.openSlot(slotOf(key('}:log')))
      if (moved.length > 0) await slot.move(...moved.map((name) => key(`}:${name}`)))
      await expectFresh()
      await slot.close()
      await expectFresh()
    })

    test('a server can start while the slot of the log is open and there is no list of permits', async () => {
      const { world, key, server, b, expectFresh } = setUp()
      await server().warm()
      await world.settled()
      const slot = await cluster.openSlot(slotOf(key('}:log')))
      await b.warm()
      await expectFresh()
      await slot.close()
    })

    test.each([
      ['no key', []],
      ['its stamp', [':user:1}']],
      ['its entry', [':user:1}:1:']],
    ])('an ID is read without a failure while its slot is open and %s has moved', async (_name, moved) => {
      const { world, key, a, b, expectFresh } = setUp()
      await a.warm()
      await world.settled()
      const slot = await cluster.openSlot(slotOf(key(':user:1}')))
      if (moved.length > 0) await slot.move(...moved.map(key))
      expect(await b.name()).toBe('v1')
      await expectFresh()
      await slot.close()
      await b.warm()
    })
  })
})

test('a writer waits for a holder whose permit has moved away from the log', async () => {
  const { world, key } = app(() => cluster.client())
  const { server } = pushFleet(world)
  const writer = server({ catchUp: 'request' })
  await writer.name()
  const list = key('}:permits')
  const client = cluster.client()
  // Its end is far off, so that it is live however slow this machine is. A writer waits one term at most.
  await client.hset(list, 'h:deaf', Date.now() + 3_600_000)
  const slot = await cluster.openSlot(slotOf(list))
  await slot.move(list)
  expect(await writer.cache.invalidate({ user: 1 })).toEqual({ delivered: true })
  expect(writer.seen.waits).toMatchObject([{ slowest: 'deaf', expired: true }])
  await slot.close()
})

test('a writer does not wait for permits where nobody has had one', async () => {
  const { world, key } = app(() => cluster.client())
  const writer = pushFleet(world).server({ catchUp: 'request' })
  await writer.name()
  const slot = await cluster.openSlot(slotOf(key('}:log')))
  expect([await writer.cache.invalidate({ user: 1 }), writer.seen.waits]).toEqual([{ delivered: true }, []])
  await slot.close()
})
