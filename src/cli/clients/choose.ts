import type * as Ioredis from 'ioredis'
import type { Client, Setup } from './client.js'
import { ioredisClient } from './ioredis.js'
import { nodeRedisClient } from './node-redis.js'

/** Uses the first library that is installed in a version which the store accepts. */
export async function installedClient(setup: Setup): Promise<Client> {
  const ioredis = await import('ioredis').catch(unlessMissing)
  if (ioredis?.Redis) return ioredisClient(ioredis, setup)
  const iovalkey = await import('iovalkey').catch(unlessMissing)
  if (iovalkey?.Redis) return ioredisClient(iovalkey as unknown as typeof Ioredis, setup)
  const nodeRedis = await import('redis').catch(unlessMissing)
  if (nodeRedis?.createSentinel) return nodeRedisClient(nodeRedis, setup)
  throw new Error(
    'This command needs ioredis, iovalkey, or node-redis 5 or later. Install one beside freshloader: npm install ioredis',
  )
}

function unlessMissing(thrown: unknown): undefined {
  if (Object(thrown).code !== 'ERR_MODULE_NOT_FOUND') throw thrown
}
