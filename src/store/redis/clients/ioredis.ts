import slotOf from 'cluster-key-slot'
import type { Command, Driver, Line, Reply } from './driver.js'

/** The part of a `Redis` or `Cluster` of ioredis 5 or 6, or of iovalkey, that the store needs. */
export interface RedisClient {
  pipeline(commands?: unknown[][]): { exec(): Promise<[error: Error | null, result: unknown][] | null> }
  readonly isCluster?: boolean
  readonly options?: { readonly keyPrefix?: string }
}

/** What the real clients have besides. */
interface Ioredis extends RedisClient {
  duplicate(options: object): Ioredis
  on(event: string, listener: () => void): unknown
  disconnect(): void
  nodes?(role: 'master'): Ioredis[]
  readonly status?: string
  readonly slots?: readonly (readonly string[] | undefined)[]
  readonly stream?: { unref(): void }
  /** Has the database that `select` chose, which a duplicate would not keep. */
  readonly condition?: { readonly select?: number } | null
  readonly options?: { readonly keyPrefix?: string; readonly host?: string; readonly port?: number }
}

const LINE_OPTIONS = {
  protocol: 2,
  replyMapping: 'legacy',
  lazyConnect: false,
  enableOfflineQueue: true,
  enableReadyCheck: false,
  enableAutoPipelining: false,
  retryStrategy: () => null,
  sentinelRetryStrategy: () => null,
  reconnectOnError: null,
  failoverDetector: false,
  commandTimeout: undefined,
  socketTimeout: undefined,
  blockingTimeout: undefined,
  disconnectTimeout: 100,
}

const CLOSED =
  'the Redis client has been closed, or has given up reconnecting. Close it only after await cache.close(), ' +
  'and give it a retryStrategy that keeps trying'

/** For ioredis and its fork iovalkey. They find the keys of a command, and add their prefix, by themselves. */
export function ioredisDriver(given: RedisClient): Driver {
  const client = given as Ioredis
  const followsRedirects = client.isCluster === true
  const keyPrefix = client.options?.keyPrefix ?? ''
  // On a cluster even one command needs a pipeline, as auto-pipelining misroutes scripts.
  const sendsSingly = !followsRedirects && 'evalshaBuffer' in client
  const nodeOf = (key: string): string | undefined => client.slots?.[slotOf(keyPrefix + key)]?.[0]

  function openLine(key: string): Line {
    const address = nodeOf(key)
    const node = client.nodes
      ? client.nodes('master').find(({ options }) => `${options?.host}:${options?.port}` === address)
      : client
    if (!node) throw new Error('the node that has the log is not known')
    const line = node.duplicate({
      ...LINE_OPTIONS,
      keyPrefix,
      ...(node.condition && { db: node.condition.select }),
    })
    // Its faults reach the command that is waiting.
    line.on('error', () => {})
    line.on('connect', () => line.stream?.unref())
    return { send: (commands) => sendTogether(line, commands), close: () => line.disconnect() }
  }

  return {
    followsRedirects,
    keyPrefix,
    nodeOf,
    // A pipeline costs more than a catch-up does.
    send: (commands) =>
      sendsSingly && commands.length === 1
        ? sendOne(client, commands[0] as Command)
        : sendTogether(client, commands),
    whyClosed: () => (client.status === 'end' ? CLOSED : undefined),
    openLine: 'duplicate' in given ? openLine : undefined,
  }
}

async function sendOne(client: RedisClient, { name, args }: Command): Promise<readonly Reply[]> {
  return [[null, await Object(client)[`${name}Buffer`](args)]]
}

async function sendTogether(client: RedisClient, commands: readonly Command[]): Promise<readonly Reply[]> {
  return (await client.pipeline(commands.map(({ name, args }) => [`${name}Buffer`, args])).exec()) ?? []
}
