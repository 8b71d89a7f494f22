// Compiled, never run.
import { type RedisClient, redisStore } from 'freshloader/redis'
import type { Cluster, Redis } from 'ioredis'
import type { Cluster as Cluster5, Redis as Redis5 } from 'ioredis5'
import type { Redis as Valkey, Cluster as ValkeyCluster } from 'iovalkey'
import * as redis5 from 'redis'
import * as redis6 from 'redis6'

declare const clients: [Redis, Cluster, Redis5, Cluster5, Valkey, ValkeyCluster]

export const accepted: RedisClient[] = clients

const sentinel = { name: 'primary', sentinelRootNodes: [] }
redisStore(redis5.createClient(), { keyPrefix: 'app:' })
redisStore(await redis5.createClient({ RESP: 3 }).connect())
redisStore(redis5.createSentinel(sentinel))
redisStore(redis5.createCluster({ rootNodes: [] }))
redisStore(redis6.createClient())
redisStore(redis6.createSentinel(sentinel))
redisStore(redis6.createCluster({ rootNodes: [] }))

// @ts-expect-error It has not been awaited.
redisStore(redis5.createClient().connect())
// @ts-expect-error A URL is not a client.
redisStore('redis://127.0.0.1')
// @ts-expect-error The option is a number.
redisStore(clients[0], { logLength: '1' })
