import slotOf from 'cluster-key-slot'
import { messageOf } from '../../../errors.js'
import { systemClock } from '../../../time.js'
import type { Argument, Command, Driver, Line, Reply } from './driver.js'

/** What `createClient`, `createSentinel` or `createCluster` of node-redis 5 or 6 returns. */
export interface NodeRedisClient {
  readonly isOpen: boolean
  sendCommand(...parameters: never[]): Promise<unknown>
  withTypeMapping(mapping: never): unknown
}

/** A connection to one server. */
interface Node {
  readonly isOpen: boolean
  readonly isReady: boolean
  readonly options?: { readonly socket?: object }
  sendCommand(words: Argument[], options: object): Promise<unknown>
  duplicate(options: object): Node
  connect(): Promise<unknown>
  on(event: 'error', listener: () => void): unknown
  unref(): void
  destroy(): void
}

interface Sentinel {
  readonly isOpen: boolean
  readonly isReady: boolean
  /** What its own commands go through. It waits for a primary, and looks for another if `work` throws READONLY. */
  _execute<Result>(isReadonly: false, work: (primary: Node) => Promise<Result>): Promise<Result>
}

interface Shard {
  readonly address: string
  readonly client?: Node
}

interface Cluster {
  readonly isOpen: boolean
  readonly slots: readonly ({ readonly master: Shard } | undefined)[]
  readonly masters: readonly Shard[]
  readonly _slots?: { rediscover?(from: Node): Promise<unknown> }
  nodeClient(shard: Shard): Node | Promise<Node>
  sendCommand(
    key: Argument | undefined,
    isReadonly: false,
    words: Argument[],
    options: object,
  ): Promise<unknown>
}

/** What differs between the three kinds of client. Its keys include the prefix. */
interface Route {
  isConnected(): boolean
  send(commands: readonly Command[]): Promise<readonly Reply[]>
  primaryOf(key: string): Node | Promise<Node>
  addressOf?(key: string): string | undefined
}

/** By the first byte of a reply: blob, simple and verbatim strings, and maps. The user's own mapping must not apply. */
const TYPE_MAPPING = { 36: Buffer, 43: Buffer, 61: Buffer, 37: Map }
/** With `asap`, the commands of a round trip would go out in reverse. */
const COMMAND_OPTIONS = { typeMapping: TYPE_MAPPING, asap: false }
const REDISCOVER_EVERY_MS = 1000

const NOT_CONNECTED =
  'the node-redis client is not connected yet, has been closed, or has given up reconnecting. ' +
  'Await client.connect() before the cache is used, and close the client only after await cache.close()'

/** node-redis sends the commands of one tick together. It adds no prefix to those of `sendCommand`. */
export function nodeRedisDriver(client: NodeRedisClient, givenPrefix: string | undefined): Driver {
  // Only node-redis 6 has a `keyPrefix`, and this is where all three kinds of client show it.
  const keyPrefix = String(Object(client)._keyPrefix || givenPrefix || '')
  const route = routeOf(client, keyPrefix)
  return {
    followsRedirects: route.addressOf !== undefined,
    keyPrefix,
    nodeOf: (key) => route.addressOf?.(keyPrefix + key),
    send: (commands) =>
      route.isConnected() ? route.send(commands) : Promise.reject(new Error('nothing was sent')),
    whyClosed: () => (route.isConnected() ? undefined : NOT_CONNECTED),
    openLine: (key) => openLine(async () => route.primaryOf(keyPrefix + key), keyPrefix),
  }
}

function routeOf(client: object, keyPrefix: string): Route {
  if ('masters' in client) return clusterRoute(client as Cluster, keyPrefix)
  if ('getMasterNode' in client) return sentinelRoute(client as object as Sentinel, keyPrefix)
  const node = client as Node
  return {
    isConnected: () => node.isOpen,
    send: (commands) => sendTo(node, commands, keyPrefix),
    primaryOf: () => node,
  }
}

/**
 * It sends on the primary's connection directly. Through the Sentinel client, the commands of one tick would queue for
 * a lease and take a round trip each, and they could be retried one by one, out of order and on different servers.
 */
function sentinelRoute(sentinel: Sentinel, keyPrefix: string): Route {
  let known: Node | undefined
  let search: Promise<Node> | undefined
  let demotion: unknown

  function primary(): Node | Promise<Node> {
    if (known?.isReady && !demotion) return known
    search ??= sentinel
      ._execute(false, async (node) => {
        const error = demotion
        demotion = undefined
        if (error && node === known) throw error
        known = node
        return node
      })
      .finally(() => {
        search = undefined
      })
    return search
  }

  return {
    isConnected: () => sentinel.isOpen && sentinel.isReady,
    async send(commands) {
      const replies = await sendTo(await primary(), commands, keyPrefix)
      const refusal = replies.find(([error]) => error && messageOf(error).startsWith('READONLY'))
      if (!refusal) return replies
      // The old primary has become a replica, and the client has not heard of it yet.
      demotion = refusal[0]
      return sendTo(await primary(), commands, keyPrefix)
    },
    primaryOf: primary,
  }
}

function clusterRoute(cluster: Cluster, keyPrefix: string): Route {
  const shardOf = (key: Argument): Shard | undefined => cluster.slots[slotOf(key)]?.master
  let rediscoveredAt = -Infinity

  /** node-redis 5 looks for new primaries only after a redirect, which a dead one never sends. */
  function rediscover(): void {
    const now = systemClock.now()
    if (now - rediscoveredAt < REDISCOVER_EVERY_MS) return
    rediscoveredAt = now
    const alive = cluster.masters.find(({ client }) => client?.isReady)?.client
    if (alive) cluster._slots?.rediscover?.(alive).catch(() => {})
  }

  return {
    isConnected: () => cluster.isOpen && cluster.masters.length > 0,
    send: (commands) =>
      Promise.all(
        commands.map((command) => {
          const words = wordsOf(command, keyPrefix)
          const [start = 0, end = 0] = command.keys ?? []
          const key = start < end ? words[start + 1] : undefined
          if (key !== undefined && shardOf(key)?.client?.isReady === false) rediscover()
          return replyOf(cluster.sendCommand(key, false, words, { ...COMMAND_OPTIONS }))
        }),
      ),
    primaryOf(key) {
      const shard = shardOf(key)
      if (!shard) throw new Error('the node that has the log is not known')
      return cluster.nodeClient(shard)
    },
    addressOf: (key) => shardOf(key)?.address,
  }
}

function openLine(findPrimary: () => Promise<Node>, keyPrefix: string): Line {
  let line: Node | undefined
  // `destroy` misses a socket that is still connecting.
  const closing = new AbortController()
  const { signal } = closing
  const opened = (async () => {
    const primary = await findPrimary()
    // A duplicate would not keep the database that `select` chose, and only Redis can name that.
    const [[, info] = []] = await sendTo(primary, [{ name: 'client', args: ['INFO'] }], '')
    const database = / db=(\d+)/.exec(String(info))?.[1]
    signal.throwIfAborted()
    line = primary.duplicate({
      // It has been parsed into the other options, and would override them.
      url: undefined,
      ...(database && { database: Number(database) }),
      socket: { ...primary.options?.socket, signal, reconnectStrategy: false, socketTimeout: undefined },
      commandOptions: undefined,
      commandsQueueMaxLength: undefined,
      clientSideCache: undefined,
      emitInvalidate: undefined,
      pingInterval: undefined,
      maintNotifications: 'disabled',
    })
    // Its faults reach the command that is waiting.
    line.on('error', () => {})
    line.unref()
    await line.connect()
    return line
  })()
  opened.catch(() => {})
  return {
    send: async (commands) => sendTo(await opened, commands, keyPrefix),
    close() {
      if (line?.isOpen) line.destroy()
      closing.abort()
    },
  }
}

function sendTo(node: Node, commands: readonly Command[], keyPrefix: string): Promise<Reply[]> {
  return Promise.all(
    commands.map((command) => replyOf(node.sendCommand(wordsOf(command, keyPrefix), COMMAND_OPTIONS))),
  )
}

function wordsOf({ name, args, keys }: Command, keyPrefix: string): Argument[] {
  const words = [name, ...args]
  if (keys && keyPrefix) for (let at = keys[0]; at < keys[1]; at++) words[at + 1] = keyPrefix + args[at]
  return words
}

function replyOf(sent: Promise<unknown>): Promise<Reply> {
  return sent.then(
    (result) => [null, result],
    (error) => [isAnswer(error) ? Object.assign(new Error(error.message), { name: 'ReplyError' }) : error],
  )
}

/** Redis starts an error with a word in capitals. The client's error classes have no names that survive bundling. */
function isAnswer(error: unknown): boolean {
  return error instanceof Error && !('code' in error) && /^[A-Z]{3,}\b/.test(error.message)
}
