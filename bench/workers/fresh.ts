import { setImmediate as nextTurn } from 'node:timers/promises'
import type { CacheOptions } from 'freshloader'
import { redisStore } from 'freshloader/redis'
import type { Redis } from 'ioredis'
import { range } from '../harness/statistics.js'

type Tuning = Pick<CacheOptions<Record<never, never>>, 'namespace' | 'store' | 'storeTimeout'>

/** For bulk fills, which must not turn into an outage when the machine is slow. */
export function patientStore(redis: Redis, namespace = 'bench'): Tuning {
  return { namespace, store: redisStore(redis), storeTimeout: '1m' }
}

/** Calls `read` with the numbers up to `count`, a request's worth at a time. */
export async function inChunks(count: number, read: (numbers: number[]) => Promise<unknown>): Promise<void> {
  for (let first = 0; first < count; first += 500) {
    await read(range(Math.min(500, count - first), first))
    await nextTurn()
  }
}
