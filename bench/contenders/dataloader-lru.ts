import DataLoader from 'dataloader'
import type { Redis } from 'ioredis'
import { LRUCache } from 'lru-cache'
import { type Contender, connect, load, MAX_ENTRIES, mapValues, type Source, TTL_MS } from './contender.js'

type Memory = LRUCache<string, object>

const CHANNEL = 'invalidations'

/** The usual hand-made stack: an LRU, then one MGET of JSON, then the source. Pub/sub carries invalidations. */
export const dataloaderLru: Contender = async (setup) => {
  const redis = await connect(setup)
  const memories = mapValues(setup.sources, (): Memory | undefined =>
    setup.memory ? new LRUCache({ max: MAX_ENTRIES, ttl: TTL_MS }) : undefined,
  )
  const batches = mapValues(setup.sources, (source, name) =>
    cached(source, `${name}:`, redis, memories[name]),
  )
  const drop = (name: string, ids: string[]): void => {
    for (const id of ids) memories[name]?.delete(id)
  }

  const subscriber = await connect(setup)
  subscriber.on('message', (_, message) => drop(...(JSON.parse(message) as [string, string[]])))
  await subscriber.subscribe(CHANNEL)

  return {
    redis,
    request: () => mapValues(batches, (batch) => new DataLoader(batch)),
    read: load,
    async invalidate(name, ids) {
      const keys = ids.map((id) => `${name}:${id}`)
      await Promise.all([redis.del(keys), redis.publish(CHANNEL, JSON.stringify([name, ids]))])
      drop(name, ids)
    },
    forget() {
      for (const memory of Object.values(memories)) memory?.clear()
    },
  }
}

function cached(source: Source, prefix: string, redis: Redis, memory: Memory | undefined): Source {
  return async (ids) => {
    const values: unknown[] = []
    const absent: number[] = []
    const idAt = (at: number): string => ids[at] as string
    const keep = (at: number, value: unknown): void => {
      values[at] = value
      memory?.set(idAt(at), value as object)
    }

    for (let at = 0; at < ids.length; at++) {
      const value = memory?.get(idAt(at))
      values.push(value)
      if (value === undefined) absent.push(at)
    }
    if (absent.length === 0) return values

    const texts = await redis.mget(absent.map((at) => prefix + idAt(at))).catch(() => [])
    const cold: number[] = []
    absent.forEach((at, index) => {
      const text = texts[index]
      if (text) keep(at, JSON.parse(text))
      else cold.push(at)
    })
    if (cold.length === 0) return values

    const fetched = await source(cold.map(idAt))
    const fill = redis.pipeline()
    cold.forEach((at, index) => {
      keep(at, fetched[index])
      fill.set(prefix + idAt(at), JSON.stringify(fetched[index]), 'PX', TTL_MS)
    })
    // Off the response path, as freshloader's fill is.
    fill.exec().catch(() => {})
    return values
  }
}
