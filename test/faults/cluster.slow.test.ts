import slotOf from 'cluster-key-slot'
import { redisStore } from 'freshloader/redis'
import { Cluster } from 'ioredis'
import { Cluster as Cluster5 } from 'ioredis5'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import type { RedisServer } from '../../services/redis.js'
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
      const { world, key, server, shardOf, a, b } = made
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
