import { conformanceTests } from 'freshloader/conformance'
import { redisStore } from 'freshloader/redis'
import { expect, test } from 'vitest'
import { until } from '../../services/redis.js'
import { app, own, ownRedis } from '../faults/harness.js'
import { startCluster } from '../support/cluster.js'
import { behindRelay, oneShard } from './hosts.js'

/** Two servers share entries, with dependencies too, and see each other's invalidations. */
async function expectWorking(connect) {
  const { world, db, server } = app(connect, 20)
  const [a, b] = [server(), server()]
  const ids = db.all().map((row) => row.id)
  const readAll = async ({ cache, team }) => [
    await (await cache.forRequest()).user.loadMany(ids),
    await team(),
  ]
  await readAll(a)
  await world.settled()
  db.calls.length = 0
  expect(await readAll(b)).toEqual([db.all(), ['v1', 'v1']])
  expect(db.calls).toEqual([])

  db.put({ id: 2, name: 'v2' })
  expect(await a.cache.invalidate({ user: [2, 3, 4] })).toEqual({ delivered: true })
  expect(await readAll(server())).toEqual([db.all(), ['v1', 'v2']])
  expect(await readAll(b)).toEqual([db.all(), ['v1', 'v2']])

  const store = redisStore(connect())
  for (const { run } of conformanceTests(() => store)) await run()
  return world.errors.map((error) => error.message)
}

test('a plain client works on a cluster-mode endpoint, and sends nothing across slots', async () => {
  const redis = await oneShard()
  expect(await expectWorking(() => redis.client())).toEqual([])
  expect(await expectWorking(() => redis.client({ keyPrefix: 'app:', enableAutoPipelining: true }))).toEqual(
    [],
  )
  expect(await redis.call('INFO', 'errorstats')).not.toMatch(/CROSSSLOT/)
})

test('it also works there when INFO is denied', async () => {
  const redis = await oneShard()
  await redis.call('ACL', 'SETUSER', 'default', '-info')
  const errors = await expectWorking(() => redis.client({ enableReadyCheck: false }))
  expect(new Set(errors)).toEqual(new Set([expect.stringMatching(/replication ID/)]))
})

test.each([
  { refusesUndeclared: true },
  { refusesKeyless: true },
  { refusesCrossSlot: true },
  { refusesUndeclared: true, refusesKeyless: true, refusesCrossSlot: true },
  { refusesInfoInScripts: true },
])('a host with %j works', async (rules) => {
  const { connect } = await behindRelay(rules)
  expect(await expectWorking(() => connect({ keyPrefix: 'app:' }))).toEqual([])
})

test('an invalidation that is the first call finds the way too', async () => {
  const redis = await oneShard()
  const { cache } = app(() => redis.client()).server()
  expect(await cache.invalidate({ user: [1, 2, 3] })).toEqual({ delivered: true })
})

test('when a host gains shards under a running cache, its invalidations still land', async () => {
  const { relay, connect } = await behindRelay({})
  const { server } = app(connect)
  const [a, b] = [server(), server()]
  await a.warm()
  await b.warm()
  relay.rules = { refusesCrossSlot: true, refusesKeyless: true }
  await a.rename('v2')
  await until('it has landed', async () => (await b.name()) === 'v2')
  await b.warm(2)
  expect(await b.rename('v3')).toBe(true)
})

test.each([
  [false, 1],
  [true, 3],
])(
  'with sharded: %s, three IDs take %i script(s) on a host that refuses nothing',
  async (sharded, scripts) => {
    const redis = await ownRedis()
    const store = redisStore(redis.client(), { sharded })
    const { cursor } = await store.catchUp('blog', undefined)
    await redis.call('CONFIG', 'RESETSTAT')
    await store.read('blog', cursor, [{ loader: 'user', variant: '', ids: ['1', '2', '3'] }])
    expect(await redis.call('INFO', 'commandstats')).toContain(`cmdstat_time:calls=${scripts},`)
  },
)

test('a plain client on any one node of several shards caches nothing, and is told the fix', async () => {
  const cluster = await own(startCluster())
  const { world, db, server } = app(() => expect.unreachable())
  for (const [index, node] of cluster.nodes.entries()) {
    world.errors.length = 0
    const { name } = server({ store: redisStore(node.client()), outageStaleness: 0 })
    await name()
    db.put({ id: 1, name: `changed ${index}` })
    expect(await name()).toBe(`changed ${index}`)
    expect(world.errors[0].message).toMatch(/one node of a Cluster.*new Cluster/)
  }
})

test('push catch-up works with a plain client on a cluster-mode endpoint, and behind a strict host', async () => {
  const redis = await oneShard()
  const strict = await behindRelay({ refusesUndeclared: true, refusesKeyless: true })
  const blind = await behindRelay({ refusesInfoInScripts: true })
  for (const connect of [() => redis.client(), strict.connect, blind.connect]) {
    const { world, server } = app(connect)
    const [a, b] = [server({ catchUp: 'push' }), server({ catchUp: 'push' })]
    await b.warm()
    await until('a request needs no catch-up', async () => {
      world.calls.length = 0
      await b.name()
      return world.calls.length === 0
    })
    expect([await a.rename('v2'), await b.name()]).toEqual([true, 'v2'])
  }
})
