import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import slotOf from 'cluster-key-slot'
import { redisStore } from 'freshloader/redis'
import * as ioredis6 from 'ioredis'
import * as ioredis5 from 'ioredis5'
import * as iovalkey from 'iovalkey'
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { freshloader } from '../cli/terminal.js'
import { connectedAhead, NODE_REDIS, nodeRedis } from '../support/clients.js'
import { startCluster } from '../support/cluster.js'
import { startSentinel } from '../support/sentinel.js'
import { until } from '../support/until.js'
import { redisWorld, useRedis, World } from '../support/world.js'
import { linked, pushFleet } from './holder.js'

const redis = useRedis()
let cluster: Awaited<ReturnType<typeof startCluster>>
let group: Awaited<ReturnType<typeof startSentinel>>
beforeAll(async () => {
  ;[cluster, group] = await Promise.all([startCluster(), startSentinel()])
})
afterAll(() => Promise.all([cluster?.stop(), group?.stop()]))

const keyPrefix = 'app:'
const TOPOLOGIES = {
  standalone: ({ Redis }) =>
    new Redis({ host: '127.0.0.1', port: redis().port, keyPrefix, db: 2, enableAutoPipelining: true }),
  'a selected database': ({ Redis }) => {
    const client = new Redis({ host: '127.0.0.1', port: redis().port, keyPrefix })
    void client.select(3)
    return client
  },
  'RESP3 replies': ({ Redis }) =>
    new Redis({ host: '127.0.0.1', port: redis().port, protocol: 3, replyMapping: 'resp3' }),
  'Cluster with RESP3 replies': ({ Cluster }) =>
    new Cluster(cluster.seeds, { redisOptions: { protocol: 3, replyMapping: 'resp3' } }),
  Sentinel: ({ Redis }) => new Redis({ ...group.options, keyPrefix }),
  Cluster: ({ Cluster }) => new Cluster(cluster.seeds, { keyPrefix }),
}

function worldOn(topology: string, ioredis) {
  return new World(() => {
    const client = TOPOLOGIES[topology](ioredis).on('error', () => {})
    onTestFinished(() => client.disconnect())
    return redisStore(client)
  })
}

async function nodeRedisWorld(topology: string, version: 5 | 6 = 5, RESP = 2) {
  const servers = { standalone: redis(), Sentinel: group.options, Cluster: cluster }[topology]
  const options = { RESP, ...(RESP === 3 && { clientSideCache: { ttl: 0, maxEntries: 10 } }) }
  const next = await connectedAhead(
    3,
    version,
    servers,
    options,
    topology === 'Cluster' ? {} : { database: 2 },
  )
  return new World(() => redisStore(next(), { keyPrefix }))
}

const WRITES = {
  'an ID': (cache) => cache.invalidate({ user: 1 }),
  'a loader': (cache) => cache.invalidateAll('user'),
  everything: (cache) => cache.clear(),
}

async function expectAcknowledgements(world: World) {
  const { db, server } = pushFleet(world)
  const [writer, ...holders] = [server({ catchUp: 'request' }), server(), server()]
  for (const [kind, write] of Object.entries(WRITES)) {
    // On a busy machine a permit can run out first, so this is repeated until one was acknowledged.
    await until(async () => {
      await Promise.all(holders.map((holder) => holder.hold()))
      const name = `${kind} ${Math.random()}`
      db.put({ id: 1, name })
      writer.seen.waits.length = 0
      const { delivered } = await write(writer.cache)
      const names = await Promise.all(holders.map((holder) => holder.name()))
      if (!delivered || names.some((seen) => seen !== name)) world.errors.push(new Error('stale'))
      return writer.seen.waits[0]?.expired
    }).toBe(false)
  }
  expect(world.errors).toEqual([])
}

describe('holders acknowledge each kind of write, and are fresh after it', () => {
  describe.each(Object.keys(TOPOLOGIES))('on %s', (topology) => {
    test.each([
      ['ioredis 5', ioredis5],
      ['ioredis 6', ioredis6],
      ['iovalkey', iovalkey],
    ])('with %s', (_, library) => expectAcknowledgements(worldOn(topology, library)))
  })

  describe.each(NODE_REDIS)('with node-redis %i and RESP%i', (version, RESP) => {
    test.each(['standalone', 'Sentinel', 'Cluster'])('on %s', async (topology) =>
      expectAcknowledgements(await nodeRedisWorld(topology, version, RESP)),
    )

    test('on a database that was selected after connecting', async () => {
      const client = await nodeRedis(version, redis(), { RESP, url: `${redis().url}/2` }).connect()
      await client.select(3)
      await expectAcknowledgements(new World(() => redisStore(client)))
    })
  })
})

describe('a holder that is cut off', () => {
  /** Its permit is valid, and it hears nothing. A stale read would come from its memory. */
  async function cutOff() {
    const world = redisWorld(redis())
    const { db, server } = pushFleet(world)
    const { link, store } = await linked(redis())
    const holder = server({ store, storeTimeout: 100, outageStaleness: 0 })
    await server().cache.invalidate({ user: 9 })
    await holder.hold()
    link.hold()
    db.put({ id: 1, name: 'v2' })
    return { world, server, holder }
  }

  test('is waited for once, and named', async () => {
    const { server, holder } = await cutOff()
    const writer = server({ storeTimeout: 150 })
    expect(await writer.cache.invalidate({ user: 1 })).toEqual({ delivered: true })
    expect(await holder.name()).toBe('v2')
    await writer.cache.invalidate({ user: 1 })
    expect(writer.seen.waits).toMatchObject([
      { expired: true, slowest: expect.stringContaining(`/${process.pid}/`) },
    ])
  })

  test.each([
    ['flushed', () => redis().call('FLUSHALL')],
    ['evicted', (namespace) => redis().call('DEL', `fl:{${namespace}}:permits`)],
    ['damaged', (namespace) => redis().call('SET', `fl:{${namespace}}:permits`, 'garbage')],
  ])('is waited out after the list of permits was %s', async (_name, lose) => {
    const { world, server, holder } = await cutOff()
    await lose(world.namespace)
    const writer = server()
    await writer.cache.invalidate({ user: 1 })
    expect([await holder.name(), writer.seen.waits]).toMatchObject(['v2', [{ slowest: undefined }]])
  })

  test('is waited out by the command too', async () => {
    const { world, holder } = await cutOff()
    await redis().call('FLUSHALL')
    const { code } = await freshloader(['invalidate', 'user', '1', '-n', world.namespace, '-u', redis().url])
    expect([code, await holder.name()]).toEqual([0, 'v2'])
  })
})

describe.each([
  ['ioredis', (topology) => worldOn(topology, ioredis6)],
  ['node-redis', nodeRedisWorld],
])('with %s', (_, newWorld) => {
  test.each([
    ['Sentinel fails over', 'Sentinel', () => group.failOver()],
    ['the slot of the log moves', 'Cluster', (namespace) => cluster.moveSlot(slotOf(`{${namespace}}`))],
  ])('a holder follows the log again after %s', async (_name, topology, disturb) => {
    const world = await newWorld(topology)
    const { db, server } = pushFleet(world)
    const [writer, holder] = [server(), server()]
    await holder.hold()
    await disturb(world.namespace)
    db.put({ id: 1, name: 'v2' })
    await until(async () => {
      await holder.hold()
      await writer.cache.invalidate({ user: 1 })
      return writer.seen.waits.at(-1)
    }).toMatchObject({ expired: false, slowest: expect.any(String) })
    expect(await holder.name()).toBe('v2')
  })
})

test('a record that was trimmed before the holder read it is not acknowledged unseen', async () => {
  const world = redisWorld(redis())
  const { db, server } = pushFleet(world)
  const holder = server()
  await holder.hold()
  db.put({ id: 1, name: 'v2' })
  const log = `fl:{${world.namespace}}:log`
  const script = `redis.call('DEL', KEYS[2])
    local lost = redis.call('XADD', KEYS[1], '*', 'o', 'x', 's', 'user:1', 'w', '')
    redis.call('XADD', KEYS[1], '*', 'o', 'x', 's', 'user:2', 'w', lost)
    redis.call('XTRIM', KEYS[1], 'MAXLEN', 1)`
  await world.settled()
  await redis().call('EVAL', script, 2, log, `fl:{${world.namespace}:user:1}`)
  await server({ catchUp: 'request' }).cache.invalidate({ user: 3 })
  expect(await holder.name()).toBe('v2')
})

test('a user who may not read the log by blocking is told, and stays fresh', async () => {
  await redis().call('ACL', 'SETUSER', 'deaf', 'on', '>secret', '~*', '+@all', '-xread')
  const world = new World(() => redisStore(redis().client({ username: 'deaf', password: 'secret' })))
  const { db, server } = pushFleet(world)
  const holder = server()
  await until(async () => (await holder.name()) && world.errors[0]?.message).toMatch(/xread/i)
  db.put({ id: 1, name: 'v2' })
  await server().cache.invalidate({ user: 1 })
  expect(await holder.name()).toBe('v2')
})

test.each([
  ['ioredis', (connectionName) => redis().client({ connectionName })],
  ['node-redis', (name) => nodeRedis(5, redis(), { name }).connect()],
])('close ends the connection that a holder opened, with %s', async (library, connect) => {
  const client = await connect(library)
  const world = new World(() => redisStore(client))
  const holder = pushFleet(world).server()
  const connections = async () =>
    String(await redis().call('CLIENT', 'LIST')).split(` name=${library} `).length - 1
  await until(async () => (await holder.name()) && connections()).toBe(2)
  await holder.cache.close()
  await until(connections).toBe(1)
})

describe.each([
  ['ioredis', (port, name) => `new library.Redis(${port}, '127.0.0.1', { connectionName: '${name}' })`],
  [
    'redis',
    (port, name) =>
      `await library.createClient({ url: 'redis://127.0.0.1:${port}', name: '${name}' }).connect()`,
  ],
])('with the package %s', (library, connect) => {
  const list = library === 'redis' ? `sendCommand(['CLIENT', 'LIST'])` : `client('LIST')`
  test.each(['await cache.close()', ''])(
    'a process that holds a permit exits by itself after "%s"',
    async (ending) => {
      const program = `
    import { createCache } from 'freshloader'
    import { redisStore } from 'freshloader/redis'
    import * as library from '${library}'
    const client = ${connect(redis().port, 'exiting')}
    const cache = createCache({ namespace: 'exit', store: redisStore(client), catchUp: 'push', storeTimeout: '20s' })
    while (!/name=exiting.*cmd=xread/.test(await client.${list})) await cache.forRequest()
    ${ending}
    await client.quit()
    process.on('exit', () => console.log('exited'))
    setTimeout(() => process.kill(process.pid), 4000).unref()`
      const { stdout } = await promisify(execFile)(process.execPath, [
        '--import',
        'tsx',
        '--input-type=module',
        '-e',
        program,
      ])
      expect(stdout).toBe('exited\n')
    },
  )
})
