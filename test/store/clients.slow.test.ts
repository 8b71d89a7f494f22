import { conformanceTests } from 'freshloader/conformance'
import { redisStore } from 'freshloader/redis'
import * as ioredis6 from 'ioredis'
import * as ioredis5 from 'ioredis5'
import * as iovalkey from 'iovalkey'
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { until } from '../../services/redis.js'
import { connectedAhead, NODE_REDIS } from '../support/clients.js'
import { type RedisCluster, startCluster } from '../support/cluster.js'
import { type SentinelGroup, startSentinel } from '../support/sentinel.js'
import { useRedis } from '../support/world.js'

const redis = useRedis()
let cluster: RedisCluster
let group: SentinelGroup
beforeAll(async () => {
  ;[cluster, group] = await Promise.all([startCluster(), startSentinel()])
})
afterAll(() => Promise.all([cluster?.stop(), group?.stop()]))

const ANY_CLIENT = [
  {},
  { keyPrefix: 'app:' },
  { enableAutoPipelining: true },
  { lazyConnect: true },
  { enableOfflineQueue: false },
]
const CONNECTION = [
  { stringNumbers: true, db: 3, commandTimeout: 30_000, maxRetriesPerRequest: null },
  {
    enableReadyCheck: false,
    autoResendUnfulfilledCommands: false,
    showFriendlyErrorStack: true,
    noDelay: false,
  },
]
const VERSION_6 = [{ protocol: 2 }, { protocol: 3, replyMapping: 'resp3' }]
const CLUSTER = [
  { scaleReads: 'all', redisOptions: { keyPrefix: 'app:', stringNumbers: true } },
  { keyPrefix: '{app}:', enableAutoPipelining: true },
]

async function conform(connect, servers): Promise<void> {
  const clients = [connect(), connect()]
  for (const client of clients) {
    client.on('error', () => {})
    onTestFinished(() => client.disconnect())
    if (client.options.enableOfflineQueue === false)
      await until('it is ready', () => client.status === 'ready')
  }
  let turn = 0
  await runSuite(() => redisStore(clients[turn++ % 2]), servers)
}

/** Runs the whole suite, with scripts that Redis does not know yet. */
async function runSuite(open, servers): Promise<void> {
  for (const server of servers) await server.call('SCRIPT', 'FLUSH')
  const failures: string[] = []
  for (const { name, run } of conformanceTests(open))
    await run().catch((error) => failures.push(`${name}: ${error.message}`))
  expect(failures).toEqual([])
}

describe.each([
  [6, ioredis6, VERSION_6],
  [5, ioredis5, []],
])('ioredis %i', (_, { Redis, Cluster }, own) => {
  test.each([...ANY_CLIENT, ...CONNECTION, ...own])('conforms with %j', (options) =>
    conform(() => new Redis({ host: '127.0.0.1', port: redis().port, ...options }), [redis()]),
  )

  test.each([...ANY_CLIENT, ...CLUSTER])('conforms on Cluster with %j', (options) =>
    conform(() => new Cluster(cluster.seeds, options), cluster.nodes),
  )
})

describe.each([
  ['ioredis 6', ioredis6],
  ['ioredis 5', ioredis5],
  ['iovalkey', iovalkey],
])('%s', (_, { Redis }) => {
  test('conforms on Sentinel', () => conform(() => new Redis(group.options), [group.primary]))
})

describe.each([{}, { keyPrefix: 'app:', enableAutoPipelining: true }])('iovalkey with %j', (options) => {
  test('conforms', () =>
    conform(() => new iovalkey.Redis({ host: '127.0.0.1', port: redis().port, ...options }), [redis()]))

  test('conforms on Cluster', () =>
    conform(() => new iovalkey.Cluster(cluster.seeds, options), cluster.nodes))
})

describe.each(NODE_REDIS)('node-redis %i with RESP%i', (version, RESP) => {
  // Options for the user's own commands must not change the store's.
  const own = { commandOptions: { asap: true, typeMapping: { 36: String, 58: String } } }
  const [options, keyPrefix] = RESP === 2 ? [{ RESP }] : [{ RESP, ...own }, 'app:']

  test.each([
    ['one server', () => [redis(), [redis()]]],
    ['Sentinel', () => [group.options, [group.primary]]],
    ['Cluster', () => [cluster, cluster.nodes]],
  ])('conforms on %s', async (_, topology) => {
    const [address, servers] = topology()
    const next = await connectedAhead(2, version, address, options)
    await runSuite(() => redisStore(next(), { keyPrefix }), servers)
  })
})

test('redisStore refuses what is not a client, and a bad option', () => {
  expect(() => redisStore(redis().url as never)).toThrow(/an ioredis Redis or Cluster/)
  expect(() => redisStore(redis().client(), { logLength: 0 })).toThrow(/logLength/)
})
