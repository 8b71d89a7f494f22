// Compiled, never run.
import { type RedisClient, redisStore } from 'freshloader/redis'
import type { Cluster, Redis } from 'ioredis'
import type { Cluster as Cluster5, Redis as Redis5 } from 'ioredis5'

declare const clients: [Redis, Cluster, Redis5, Cluster5]

export const accepted: RedisClient[] = clients

// @ts-expect-error A URL is not a client.
redisStore('redis://127.0.0.1')
// @ts-expect-error The option is a number.
redisStore(clients[0], { logLength: '1' })
