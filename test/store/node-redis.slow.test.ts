import slotOf from 'cluster-key-slot'
import { redisStore } from 'freshloader/redis'
import { Redis as Valkey } from 'iovalkey'
import { createClient, createClientPool } from 'redis'
import { describe, expect, onTestFinished, test } from 'vitest'
import { until } from '../../services/redis.js'
import { app, own, ownRedis } from '../faults/harness.js'
import { WITHOUT_INFO } from '../hosts/hosts.js'
import { connectedAhead, nodeRedis } from '../support/clients.js'
import { startCluster } from '../support/cluster.js'
import { startProxy } from '../support/proxy.js'
import { cutReplication, startSentinel } from '../support/sentinel.js'
import { useRedis } from '../support/world.js'

const redis = useRedis()

describe.each([5, 6] as const)('node-redis %i', (version) => {
  test.each(['', 'app:'])(
    'shares a namespace with ioredis and iovalkey, under the prefix "%s"',
    async (keyPrefix) => {
      const valkey = new Valkey({ host: '127.0.0.1', port: redis().port, keyPrefix })
      onTestFinished(() => valkey.disconnect())
      const [ofClient, ofStore] = version === 5 ? [{}, { keyPrefix }] : [{ keyPrefix }, {}]
      const client = await nodeRedis(version, redis(), ofClient).connect()
      const { server, db, world } = app(() => redis().client({ keyPrefix }))
      const servers = [
        server({ store: redisStore(client, ofStore) }),
        server(),
        server({ store: redisStore(valkey) }),
      ]
      for (const [index, writer] of servers.entries()) {
        await writer.rename(`by ${index}`)
        db.calls.length = 0
        await writer.warm()
        for (const reader of servers) expect(await reader.name()).toBe(`by ${index}`)
        expect(db.calls).toEqual([[1]])
      }
      expect(world.errors).toEqual([])
    },
  )

  test.each([
    ['one server', async () => redis()],
    ['Sentinel', async () => (await own(startSentinel())).options],
    ['Cluster', () => own(startCluster())],
  ])('names the fix while it is not connected to %s, and once it is closed', async (_, start) => {
    const client = nodeRedis(version, await start())
    const { server, world, expectReport } = app(() => client)
    const early = server()
    expect(await early.name()).toBe('v1')
    expectReport('STORE_FAILED', /not connected.*Await client\.connect\(\)/)
    await client.connect()
    await early.warm(2)
    await early.cache.close()

    await client.close()
    world.errors.length = 0
    expect(await server().name()).toBe('v1')
    expectReport('STORE_FAILED', /has been closed.*only after await cache\.close\(\)/)
  })

  test('a Sentinel failover that loses an invalidation brings no old value back', async () => {
    const group = await own(startSentinel())
    const { server, world } = app(await connectedAhead(3, version, group.options))
    const [a, b] = [server(), server()]
    await a.warm()
    await b.name()
    await world.settled()
    await group.replica.caughtUpWith(group.primary)
    await cutReplication(group.primary, group.replica)
    expect(await a.rename('v2')).toBe(true)
    await a.cache.close()
    await group.failOver()
    expect(await b.name()).toBe('v2')
    await b.warm()
    expect(await server().rename('v3')).toBe(true)
    expect(await b.name()).toBe('v3')
  })

  test('calls of one tick share a round trip through Sentinel', async () => {
    const group = await own(startSentinel())
    const link = await own(startProxy(group.primary.port))
    const nodeAddressMap = { [`127.0.0.1:${group.primary.port}`]: { host: '127.0.0.1', port: link.port } }
    const store = redisStore(await nodeRedis(version, group.options, { nodeAddressMap }).connect())
    await store.lock('trips', 'first', 'me', 1000)
    const before = link.roundTrips
    await Promise.all(['a', 'b', 'c', 'd'].map((name) => store.lock('trips', name, 'me', 1000)))
    expect(link.roundTrips - before).toBe(1)
  })

  test('caching resumes when a primary of a Cluster has died and does not come back', async () => {
    const cluster = await own(startCluster({ replicas: true }))
    const { server, key } = app(await connectedAhead(1, version, cluster))
    const a = server({ storeTimeout: 500 })
    await a.warm()
    const { primary, replica } = cluster.shardOf(slotOf(key('}:log')))
    await primary.kill()
    await replica.call('CLUSTER', 'FAILOVER', 'TAKEOVER')
    await until('an invalidation is delivered', () => a.rename('v2'), 20_000)
    await a.warm()
    expect(await a.name()).toBe('v2')
  })

  test('a refusal is told from an outage, so it caches without INFO', async () => {
    const strict = await ownRedis(...WITHOUT_INFO)
    const { server, world } = app(await connectedAhead(1, version, strict))
    await server().warm()
    expect(world.errors.map(({ message }) => message)).toEqual([expect.stringContaining('replication ID')])
  })

  test('a plain client on one node of a Cluster is told to use createCluster', async () => {
    const { nodes } = await own(startCluster())
    const { server, expectReport } = app(await connectedAhead(1, version, nodes[0]))
    expect(await server().name()).toBe('v1')
    expectReport('STORE_FAILED', /createCluster/)
  })
})

test('a closed ioredis client gets the fix too', async () => {
  const client = redis().client()
  await client.quit()
  await until('it has closed', () => client.status === 'end')
  const { server, expectReport } = app(() => client)
  expect(await server().name()).toBe('v1')
  expectReport('STORE_FAILED', /has been closed.*only after await cache\.close\(\)/)
})

test.each([
  ['a pool', () => redisStore(createClientPool({ url: redis().url })), /pool.*createClient/],
  ['a promise', () => redisStore(Promise.resolve() as never), /promise.*await/],
  ['a prefix for ioredis', () => redisStore(redis().client(), { keyPrefix: 'a:' }), /on the client instead/],
  [
    'a prefix that is no string',
    () => redisStore(createClient({ url: redis().url }), { keyPrefix: 1 as never }),
    /keyPrefix.*string/,
  ],
])('%s is refused, with the fix', (_, open, message) => {
  expect(open).toThrow(message)
})
