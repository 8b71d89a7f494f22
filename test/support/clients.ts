import { onTestFinished } from 'vitest'
import { createNodeRedis, destroy } from './node-redis.js'

/** Each version of node-redis, with each version of the protocol. */
export const NODE_REDIS = [
  [5, 2],
  [5, 3],
  [6, 2],
  [6, 3],
] as const

/** A client of node-redis that is not connected yet, and is destroyed when the test ends. */
export function nodeRedis(...given: Parameters<typeof createNodeRedis>) {
  const client = createNodeRedis(...given)
  onTestFinished(() => destroy(client))
  return client
}

/** Connects clients ahead, for code that cannot wait for one. Each call of the result takes the next. */
export async function connectedAhead(count: number, ...given: Parameters<typeof createNodeRedis>) {
  const clients = await Promise.all(Array.from({ length: count }, () => nodeRedis(...given).connect()))
  let turn = 0
  return () => clients[turn++ % count]
}
