// Measures what each operation costs Redis, by Redis's own accounting. Run: npx tsx test/chaos/sizing.ts
import { cpus } from 'node:os'
import { redisStore } from 'freshloader/redis'
import type { Cluster, Redis } from 'ioredis'
import { type RedisServer, startRedis } from '../../services/redis.js'
import { startCluster } from '../support/cluster.js'

const CALLS = 1000
const BATCH = 50
const NAMESPACE = 'blog'
const claim = { maxAge: Infinity, lease: 600_000, hold: 600_000 }
const data = `json ${JSON.stringify('x'.repeat(248))}`
const fill = { data, freshFor: 600_000, keepFor: 600_000, dependencies: [], overwrite: false }

async function measure(client: Redis | Cluster, nodes: RedisServer[]): Promise<Record<string, number>> {
  const store = redisStore(client)
  const results: Record<string, number> = {}
  const total = async (...fields: string[]): Promise<number> => {
    const infos = await Promise.all(nodes.map((node) => node.call('INFO', 'cpu', 'memory')))
    const values = infos.flatMap((info) =>
      fields.map((field) => new RegExp(`${field}:([\\d.]+)`).exec(`${info}`)?.[1]),
    )
    return values.reduce((sum, value) => sum + Number(value), 0)
  }
  // One call at a time, so that each pays for its own system calls, as calls from many servers do.
  const time = async (
    name: string,
    calls: number,
    call: (index: number) => Promise<unknown>,
  ): Promise<void> => {
    const before = await total('used_cpu_sys', 'used_cpu_user')
    for (let index = 0; index < calls; index++) await call(index)
    results[`${name} (µs)`] = Math.round(
      (((await total('used_cpu_sys', 'used_cpu_user')) - before) * 1e6) / calls,
    )
  }
  const invalidate = (index: number) =>
    store.invalidate(NAMESPACE, { origin: 'aaaaaaaa.aaaaaaaaaaaaaaaa', subjects: [`post:${index}`] })
  const catchUp = async (from?: unknown) => (await store.catchUp(NAMESPACE, from)).cursor

  let cursor = await catchUp()
  await time('catch-up, nothing new', 5 * CALLS, () => catchUp(cursor))
  await time('invalidation of 1 ID', 2 * CALLS, invalidate)
  cursor = await catchUp()
  for (let index = 0; index < 100; index++) await invalidate(index)
  await time('catch-up, 100 new records', CALLS, () => catchUp(cursor))

  for (const [size, calls] of [
    [1, CALLS],
    [BATCH, CALLS / 5],
  ]) {
    const idsOf = (index: number) =>
      Array.from({ length: size }, (_, at) => `${size * 1e6 + index * size + at}`)
    const read = async (index: number) =>
      (await store.read(NAMESPACE, cursor, [{ loader: 'user', variant: '', ids: idsOf(index), claim }]))[0]
    const tickets: string[][] = []
    const before = await total('used_memory')
    await time(`read of ${size}, misses`, calls, async (index) =>
      tickets.push((await read(index)).map((slot) => slot.ticket as string)),
    )
    await time(`fill of ${size}`, calls, (index) =>
      store.write(
        NAMESPACE,
        idsOf(index).map((id, at) => ({ loader: 'user', variant: '', id, ticket: tickets[index][at], fill })),
      ),
    )
    await time(`read of ${size}, hits`, 2 * calls, (index) => read(index % calls))
    if (size === BATCH)
      results['entry of 250 bytes, with its stamp (bytes)'] = Math.round(
        ((await total('used_memory')) - before) / (size * calls),
      )
  }

  const log = `fl:{${NAMESPACE}}:log`
  const [bytes, length] = [await client.memory('USAGE', log, 'SAMPLES', 0), await client.xlen(log)]
  results['log record of 1 ID (bytes)'] = Math.round(Number(bytes) / Number(length))
  return results
}

const redis = await startRedis()
const version = /redis_version:(\S+)/.exec(String(await redis.call('INFO', 'server')))?.[1]
console.log(`Redis ${version} on ${cpus().length} × ${cpus()[0].model}`)
const standalone = await measure(redis.client(), [redis]).finally(() => redis.stop())
const nodes = await startCluster()
const cluster = await measure(nodes.client(), nodes.nodes).finally(() => nodes.stop())
console.log('| Operation | Standalone | Cluster, all shards |\n|---|---|---|')
for (const name of Object.keys(standalone))
  console.log(`| ${name} | ${standalone[name]} | ${cluster[name]} |`)
