export type { RedisClient } from '../store/redis/clients/ioredis.js'
export { redisStore } from '../store/redis/redis-store.js'
