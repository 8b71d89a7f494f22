import { defineLoader } from 'freshloader'
import { msgpackCodec } from 'freshloader/msgpack'
import { expect, test } from 'vitest'
import { redisWorld, useRedis } from '../support/world.js'
import * as v1 from './format-v1.js'

const redis = useRedis()
const { ENTRIES, LOG, STATE } = v1
const json = Object.entries(ENTRIES).filter(([, entry]) => entry.payload.startsWith('json '))

/** Loads the fixture into an empty Redis. Its source has no rows. */
async function setUp(options = {}) {
  const client = redis().client()
  const server = /master_replid:(\w{12})/.exec(await client.info('replication'))?.[1]
  await client.flushall()
  await client.hset(STATE, { ...v1.STATE_FIELDS, server })
  for (const record of v1.RECORDS) await client.xadd(LOG, ...record)
  for (const [key, token] of Object.entries(v1.DEPENDENCY_STAMPS)) await client.set(key, token + server)
  for (const entry of Object.values(ENTRIES)) {
    const { generation = v1.EPOCH, dependencies = '', payload } = entry
    const times = Buffer.from(v1.TIMES, 'hex').toString('latin1')
    await client.set(v1.stampKey(entry.subject), v1.TOKEN + server)
    await client.set(
      v1.entryKey(entry),
      Buffer.from(`${v1.TOKEN}${generation}${times}${dependencies}\n${payload}`, 'latin1'),
    )
  }

  const fetch = (_ids: readonly unknown[]) => new Map()
  const loaders = {
    user: defineLoader({ fetch }),
    post: defineLoader({ fetch }),
    'tenant user': defineLoader({ fetch, version: 2, scope: (tenant) => tenant }),
    list: defineLoader({ fetch, dependsOn: (ids) => ({ post: ids }), tags: ['on sale'] }),
  }
  const world = redisWorld(redis())
  const cache = world.server(loaders, {
    namespace: v1.NAMESPACE,
    classes: { Money: v1.Money },
    codec: msgpackCodec(),
    ...options,
  })
  const peek = ({ loader, id, args, scope }) => cache.peek(loader, id, { args, scope })
  const lastRecord = async () => (await client.xrevrange(LOG, '+', '-', 'COUNT', 1))[0][1]
  return { world, client, server, cache, peek, lastRecord }
}

test.each(Object.entries(ENTRIES))('%s is read, and invalidated as version 1 needs', async (_, entry) => {
  const { world, client, cache, peek, lastRecord } = await setUp()
  const found = entry.value === null ? { status: 'missing' } : { status: 'hit', value: entry.value }
  expect(await peek(entry)).toStrictEqual({ ...found, level: 'store' })

  await cache.invalidate({ [entry.loader]: entry.id })
  expect(await peek(entry)).toEqual({ status: 'absent' })
  expect(await client.exists(v1.stampKey(entry.subject))).toBe(0)
  expect((await lastRecord()).slice(0, 4)).toEqual(['o', expect.stringMatching(/^\S+$/), 's', entry.subject])
  expect(await client.hgetall(STATE)).toMatchObject(v1.STATE_FIELDS)
  expect(world.errors).toEqual([])
})

test.each(json)('%s is written as version 1 reads it', async (_, entry) => {
  const { client, server, cache } = await setUp({ codec: undefined })
  const { loader, id, args, scope, value, generation = v1.EPOCH, dependencies = '', payload } = entry
  await cache.set(loader as 'user', id, value, { args, scope, ttl: '1h' })
  const stored = (await client.getBuffer(v1.entryKey(entry))) as Buffer
  expect(await client.get(v1.stampKey(entry.subject))).toBe(stored.toString('latin1', 0, 12) + server)
  expect(stored.toString('latin1', 12, 24)).toBe(generation)
  const [freshUntil, storedAt, leasedUntil] = [24, 32, 40].map((at) => stored.readDoubleBE(at) / 1000)
  expect(Math.abs(storedAt - Date.now())).toBeLessThan(60_000)
  expect([Math.ceil((freshUntil - storedAt) / 3_600_000 - 0.01), leasedUntil]).toEqual([1, 0])
  expect(stored.toString('latin1', 48)).toBe(`${dependencies}\n${payload}`)
})

test.each([
  [{ post: 7 }, 'post:7', []],
  [{ $tags: 'on sale' }, '#:on%20sale', []],
  [{ $all: 'post' }, 'post', ['loader:post', 'version']],
  ['clear', '*', ['epoch', 'loader:post', 'version']],
])('%j reaches a dependent entry of version 1', async (targets, subject, changed) => {
  const { client, cache, peek, lastRecord } = await setUp()
  await (targets === 'clear' ? cache.clear() : cache.invalidate(targets as never))
  expect(await peek(ENTRIES.dependencies)).toEqual({ status: 'absent' })
  expect(await client.exists(v1.stampKey(subject))).toBe(0)
  expect((await lastRecord())[3]).toBe(subject)
  const state = await client.hgetall(STATE)
  expect(
    Object.keys(v1.STATE_FIELDS)
      .filter((name) => state[name] !== v1.STATE_FIELDS[name])
      .sort(),
  ).toEqual(changed)
  for (const token of Object.values(state)) expect(token).toMatch(/^[\da-f]{12}$/)
})

test('an invalidation by version 1 reaches memory, and fields of later versions are skipped', async () => {
  const { world, client, cache, peek } = await setUp()
  await (await cache.forRequest()).user.loadMany([1, 2])
  await client.del(v1.stampKey('user:1'))
  await client.xadd(LOG, '*', 'o', 'Zm9ybWF0LXYx', 's', 'user:1 post:3', 'later', 'field')
  expect(await peek(ENTRIES['a row'])).toEqual({ status: 'absent' })
  expect(await peek(ENTRIES['a missing ID'])).toEqual({ status: 'missing', level: 'memory' })
  expect(world.errors).toEqual([])
})

test('a lock of version 1 is respected', async () => {
  const { client, cache } = await setUp()
  await client.set(v1.LOCK.key, 'owner', 'PX', 60_000)
  expect(await cache.tryLock(v1.LOCK.name, '1m')).toBeNull()
})
