import { setTimeout } from 'node:timers/promises'
import slotOf from 'cluster-key-slot'
import { type RedisServer, startRedis } from '../../services/redis.js'
import { startCluster } from '../support/cluster.js'
import { startProxy } from '../support/proxy.js'
import { cutReplication, startSentinel } from '../support/sentinel.js'
import type { Connection } from './protocol.js'
import type { Random } from './random.js'

const LOG = 'fl:{chaos}:log'
const STATE = 'fl:{chaos}:state'
const PERMITS = 'fl:{chaos}:permits'

/** Breaks something, and resolves once it is mended. */
export type Faults = Record<string, (random: Random, nextDelivery: () => Promise<void>) => Promise<unknown>>

export interface Topology {
  connectionOf(server: number): Connection
  faults: Faults
  /** Of a single Redis. After a crash it has its last snapshot, if there is one. */
  restart?(how: 'clean' | 'crash', meanwhile: () => unknown): Promise<void>
  stop(): Promise<unknown>
}

export const awhile = (random: Random): Promise<void> => setTimeout(100 + random.below(1500))

/** What can happen to any primary. `ownerOf` finds the one that holds a key. */
function commonFaults(ownerOf: (key: string) => RedisServer): Faults {
  const someKey = (random: Random): string =>
    random.chance(0.3) ? LOG : `fl:{chaos:item:${random.below(20)}}`
  const any = (random: Random): RedisServer => ownerOf(someKey(random))
  const squeeze = async (random: Random, policy: string): Promise<void> => {
    const redis = any(random)
    const used = Number(/used_memory:(\d+)/.exec(String(await redis.call('INFO', 'memory')))?.[1])
    await redis.call('CONFIG', 'SET', 'maxmemory-policy', policy, 'maxmemory', used - 200_000)
    await awhile(random)
    await redis.call('CONFIG', 'SET', 'maxmemory', 0)
  }
  return {
    async hang(random) {
      const redis = any(random)
      redis.hang()
      await awhile(random)
      redis.resume()
    },
    async 'refuse writes'(random) {
      const redis = any(random)
      await redis.call('CONFIG', 'SET', 'min-replicas-to-write', 5)
      await awhile(random)
      await redis.call('CONFIG', 'SET', 'min-replicas-to-write', 0)
    },
    'out of memory': (random) => squeeze(random, 'noeviction'),
    evict: (random) =>
      squeeze(random, random.pick(['allkeys-lru', 'allkeys-random', 'volatile-ttl', 'volatile-lfu'])),
    'drop connections': (random) => any(random).call('CLIENT', 'KILL', 'TYPE', 'normal'),
    FLUSHALL: (random) => any(random).call('FLUSHALL'),
    'SCRIPT FLUSH': (random) => any(random).call('SCRIPT', 'FLUSH'),
    'trim the log': () => ownerOf(LOG).call('XTRIM', LOG, 'MAXLEN', 1),
    'corrupt the log': () => ownerOf(LOG).call('XADD', LOG, '*', 'not', 'a record'),
    'corrupt entries': (random) =>
      Promise.all(
        Array.from({ length: 10 }, (_, index) => {
          const key = `fl:{chaos:feed:${600 + index}}:1:`
          return ownerOf(key).call('SETRANGE', key, random.pick([0, 12, 49, 55]), '\0garbage')
        }),
      ),
  }
}

async function standalone(servers: number): Promise<Topology> {
  const redis = await startRedis()
  const links = await Promise.all(Array.from({ length: servers }, () => startProxy(redis.port)))
  const breakLink = async (random: Random, how: 'hold' | 'cut'): Promise<void> => {
    const link = random.pick(links)
    link[how]()
    await awhile(random)
    link.restore()
  }
  return {
    connectionOf: (server) => ({ host: '127.0.0.1', port: links[server].port }),
    faults: {
      ...commonFaults(() => redis),
      'delay one link': (random) => breakLink(random, 'hold'),
      'cut one link': (random) => breakLink(random, 'cut'),
      async 'restart from an old snapshot'(random) {
        await redis.call('SAVE')
        await awhile(random)
        await redis.kill()
        await redis.start()
      },
    },
    async restart(how, meanwhile) {
      // It closes the connection instead of answering.
      if (how === 'clean') await redis.call('SHUTDOWN', 'SAVE').catch(() => {})
      await redis.kill()
      await meanwhile()
      await redis.start()
    },
    stop: () => Promise.all([redis.stop(), ...links.map((link) => link.stop())]),
  }
}

async function sentinel(): Promise<Topology> {
  const group = await startSentinel()
  return {
    connectionOf: () => group.options,
    faults: {
      ...commonFaults(() => group.primary),
      async 'fail over, losing writes'(random) {
        await group.replica.caughtUpWith(group.primary)
        await cutReplication(group.primary, group.replica)
        await awhile(random)
        await group.failOver()
      },
      'fail over after a timeout': () => group.failOverByTimeout(),
    },
    stop: () => group.stop(),
  }
}

async function cluster(): Promise<Topology> {
  const nodes = await startCluster({ replicas: true })
  return {
    connectionOf: () => ({ seeds: nodes.seeds }),
    faults: {
      ...commonFaults((key) => nodes.shardOf(slotOf(key)).primary),
      'move the slot of the log': () => nodes.moveSlot(slotOf(LOG), () => setTimeout(30)),
      async 'open the slot of the log'(random, nextDelivery) {
        const slot = await nodes.openSlot(slotOf(LOG))
        const keys = await slot.keys()
        // An earlier fault may have lost these two, and they cannot be made anew in an open slot.
        const hasLog = keys.includes(LOG) && keys.includes(STATE)
        await (hasLog ? nextDelivery() : awhile(random))
        if (hasLog) {
          await slot.move(...random.pick([[PERMITS], [LOG, STATE], [LOG, STATE, PERMITS]]))
          await nextDelivery()
        }
        await slot.close()
      },
      async 'open the slots of hot IDs'(random) {
        const first = random.below(15)
        const slots = []
        for (let id = first; id < first + 5; id++)
          slots.push(await nodes.openSlot(slotOf(`chaos:item:${id}`)))
        await awhile(random)
        for (const slot of slots) {
          const keys = await slot.keys()
          if (keys.length > 0) await slot.move(random.pick(keys))
        }
        await awhile(random)
        for (const slot of slots) await slot.close()
      },
      async 'move the slots of hot IDs'(random) {
        for (let count = 0; count < 5; count++) await nodes.moveSlot(slotOf(`chaos:item:${random.below(20)}`))
      },
      async 'fail over, losing writes'(random) {
        const shard = random.pick(nodes.shards)
        const replica = shard.replica as RedisServer
        await replica.caughtUpWith(shard.primary)
        await cutReplication(shard.primary, replica)
        await awhile(random)
        await nodes.failOver(shard)
      },
      'fail over after a timeout': (random) =>
        nodes.failOverByTimeout(random.chance(0.5) ? nodes.shardOf(slotOf(LOG)) : random.pick(nodes.shards)),
    },
    stop: () => nodes.stop(),
  }
}

export const TOPOLOGIES = { standalone, sentinel, cluster }
