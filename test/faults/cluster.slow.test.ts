import slotOf from 'cluster-key-slot'
import { defineLoader } from 'freshloader'
import { redisStore } from 'freshloader/redis'
import { Cluster } from 'ioredis'
import { Cluster as Cluster5 } from 'ioredis5'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { type RedisServer, until } from '../../services/redis.js'
import { type RedisCluster, startCluster } from '../support/cluster.js'
import { gate } from '../support/gate.js'
import { cutReplication } from '../support/sentinel.js'
import { app } from './harness.js'

let cluster: RedisCluster
beforeAll(async () => {
  cluster = await startCluster({ replicas: true })
})
afterAll(() => cluster?.stop())

describe.each([
  [6, Cluster],
  [5, Cluster5],
])('ioredis %i', (_, Client) => {
  const setUp = () => {
    const made = app(
      () => cluster.client({ maxRedirections: 4, retryDelayOnTryAgain: 5 }, Client as typeof Cluster),
      300,
    )
    const shardOf = (rest: string) => cluster.shardOf(slotOf(made.key(rest)))
    return { ...made, shardOf, a: made.server(), b: made.server() }
  }

  test('keys spread over the shards', async () => {
    const { world, db, key, a } = setUp()
    await (await a.cache.forRequest()).user.loadMany(db.all().map((row) => row.id))
    await world.settled()
    for (const { primary } of cluster.shards)
      expect(((await primary.call('KEYS', `${key(':user')}*:1:`)) as string[]).length).toBeGreaterThan(60)
  })

  /** Reads 100 teams past memory. Team n depends on user n. */
  const teams = () => {
    const made = setUp()
    const ids = made.db
      .all()
      .map((row) => row.id)
      .slice(0, 100)
    const fetched: number[] = []
    const team = defineLoader({
      fetch: (asked: number[]) => {
        fetched.push(...asked)
        return made.db.fetch(asked)
      },
      dependsOn: ({ id }) => ({ user: id }),
      ttl: ({ id }) => (id === 100 ? 1 : 60_000),
      staleIfError: { window: '1m' },
    })
    const cache = made.world.server({ ...made.loaders, team }, { memory: false })
    /** Returns the IDs that it had to fetch. */
    const read = async (some = ids.slice(0, -1)) => {
      const rows = await (await cache.forRequest()).team.loadMany(some)
      expect(rows).toEqual(some.map((id) => made.db.all()[id - 1]))
      await cache.settle()
      return fetched.splice(0)
    }
    return { ...made, cache, ids, read }
  }

  test('hits take one script for each shard, and so do their dependencies', async () => {
    const { cache, read } = teams()
    await read()
    const { team } = await cache.forRequest()
    const primaries = cluster.shards.map(({ primary }) => primary)
    await Promise.all(primaries.map((node) => node.call('CONFIG', 'RESETSTAT')))
    await team.loadMany(Array.from({ length: 99 }, (_, at) => at + 1))
    const stats = await Promise.all(primaries.map((node) => node.call('INFO', 'commandstats')))
    const scripts = [...stats.join().matchAll(/cmdstat_eval(?:sha)?:calls=(\d+)/g)]
    expect(scripts.reduce((sum, [, calls]) => sum + +calls, 0)).toBe(2 * primaries.length)
  })

  test('a call that repeats a read gives each ID its own slot', async () => {
    const { world, read, ids } = teams()
    await read()
    const store = world.connect()
    const { cursor } = await store.catchUp(world.namespace, undefined)
    const [a, b] = [ids.slice(0, 20), ids.slice(20, 40)].map((some) => ({
      loader: 'team',
      variant: '',
      ids: some.map(String),
    }))
    const slots = await store.read(world.namespace, cursor, [a, b, a])
    const idIn = ({ entry }) => String(JSON.parse(String(entry.data).slice('json '.length)).id)
    expect(slots.map((some) => some.map(idIn))).toEqual([a.ids, b.ids, a.ids])
  })

  test('a server can start while a shard without the log hangs', async () => {
    const { world, shardOf } = setUp()
    const client = cluster.client({}, Client as typeof Cluster)
    await client.ping()
    const others = cluster.shards.filter((shard) => shard !== shardOf('}:log'))
    for (const { primary } of others) primary.hang()
    try {
      expect((await redisStore(client).catchUp(world.namespace, undefined)).status).toBe('gap')
    } finally {
      for (const { primary } of others) primary.resume()
    }
  })

  test('among hits, what has expired or been invalidated in any way is fetched and stored again', async () => {
    const { cache, ids, read, a } = teams()
    await read(ids)
    await until('team 100 has expired', async () => (await cache.peek('team', 100)).status === 'absent')
    await a.rename('v2', 7)
    await cache.invalidate({ team: 9 })
    expect(await read(ids)).toEqual([7, 9, 100])
    expect(await read()).toEqual([])
    await cache.invalidateAll('team')
    expect([await read(), await read()]).toEqual([ids.slice(0, -1), []])
  })

  test.each([':team:50}', ':user:50}'])(
    'a batch follows %s to a node that its client does not expect',
    async (rest) => {
      const { key, read, a } = teams()
      await read()
      await cluster.moveSlot(slotOf(key(rest)))
      await a.rename('v2', 50)
      expect(await read()).toContain(50)
      expect(await read()).toEqual([])
    },
  )

  test.each([':user:1}', ':team:1}', '}:log'])('reads are right while the slot of %s moves', async (rest) => {
    const { world, db, key, server, a, b } = setUp()
    const ids = db.all().map((row) => row.id)
    let version = 1
    const check = async () => {
      expect((await b.team())[0]).toBe(db.all()[0].name)
      expect(await (await b.cache.forRequest()).user.loadMany(ids)).toEqual(db.all())
      await world.settled()
    }
    const write = async () => {
      // Each check makes new keys in the slot, so the move ends only if they stop.
      if (version > 3) return
      if (await a.rename(`v${++version}`)) await check()
      else expect(await a.name()).toBe(`v${version}`)
    }
    await check()
    await cluster.moveSlot(slotOf(key(rest)), write)
    expect(version).toBeGreaterThan(2)
    await a.warm()
    await b.warm()
    await check()
    expect(await server().name()).toBe(`v${version}`)
  })

  test.each(['an ID', 'the log'])(
    'a failover of the shard of %s that loses an invalidation is safe',
    async (which) => {
      let made = setUp()
      while (
        made.shardOf(':user:1}') === made.shardOf('}:log') ||
        made.shardOf(':user:1}') === made.shardOf(':team:1}')
      )
        made = setUp()
      const { world, db, key, server, shardOf, a, b } = made
      await b.warm()
      await b.team()
      await world.settled()
      const shard = shardOf(which === 'an ID' ? ':user:1}' : '}:log')
      const replica = shard.replica as RedisServer
      await replica.caughtUpWith(shard.primary)
      await cutReplication(shard.primary, replica)
      expect(await a.rename('v2')).toBe(true)
      await a.cache.close()
      await cluster.failOver(shard)
      if (which === 'an ID') expect(await replica.call('EXISTS', key(':user:1}'))).toBe(1)
      else expect(await replica.call('XLEN', key('}:log'))).toBe(1)

      const c = server()
      const inStore = await server({ memory: false }).cache.forRequest()
      expect(await inStore.user.loadMany([1, 2, 3, 4, 5, 6])).toEqual(db.all().slice(0, 6))
      expect([await c.team(), await c.name()]).toEqual([['v2', 'v1'], 'v2'])
      await b.warm(3)
      expect([await b.name(), await b.team()]).toEqual(['v2', ['v2', 'v1']])
    },
  )

  test('while a shard hangs, its IDs come from the source and their invalidations are kept', async () => {
    const { world, db, shardOf, server, b, expectReport } = setUp()
    const id = db.all().find((row) => shardOf(`:user:${row.id}}`) !== shardOf('}:log'))?.id
    const a = server({ storeTimeout: undefined, memory: false })
    await b.warm(id)
    await a.warm(id)
    const { primary } = shardOf(`:user:${id}}`)
    primary.hang()
    try {
      expect([await a.name(id), await a.rename('v2', id), await a.name(id)]).toEqual(['v1', false, 'v2'])
      expectReport('UNDELIVERED', /no answer/)
    } finally {
      primary.resume()
    }
    await a.warm(id)
    await world.settled()
    expect(await b.name(id)).toBe('v2')
  })

  test('memory that is filled between the first record and the deletion is dropped', async () => {
    const { world, db, shardOf, server, a } = setUp()
    const id = db.all().find((row) => shardOf(`:user:${row.id}}`) !== shardOf('}:log'))?.id
    const client = cluster.client({}, Client as typeof Cluster)
    const deletion = gate()
    const pipeline = (commands) => ({
      exec: async () => {
        const [, [_script, _keyCount, key]] = commands[0]
        if (key?.endsWith(`:user:${id}}`)) await deletion.pass()
        return client.pipeline(commands).exec()
      },
    })
    await a.warm(id)
    await world.settled()
    const writer = server({ store: redisStore({ isCluster: true, pipeline }) })
    const renaming = writer.rename('v2', id)
    await deletion.reached
    expect(await a.name(id)).toBe('v1')
    deletion.open()
    expect([await renaming, await a.name(id)]).toEqual([true, 'v2'])
  })
})
