import { setMaxListeners } from 'node:events'
import type * as NodeRedis from 'redis'
import { nodeRedisDriver } from '../../store/redis/clients/node-redis.js'
import { tlsFor } from '../tls.js'
import type { Client, Setup } from './client.js'

export function nodeRedisClient(library: typeof NodeRedis, setup: Setup): Client {
  // `destroy` misses sockets that are still connecting, and those with which the client looks for nodes.
  const closing = new AbortController()
  setMaxListeners(0, closing.signal)
  const client = create(library, setup, closing.signal)
  const driver = nodeRedisDriver(client, setup.address.keyPrefix)
  const events: NodeJS.EventEmitter = client
  events.on('error', setup.onFault).on('node-error', setup.onFault)
  events.on('client-error', ({ error }) => setup.onFault(error))
  return {
    driver,
    connect: () => client.connect(),
    async primaries() {
      if (!setup.address.isCluster) return [driver]
      const cluster = client as Extract<typeof client, { masters: unknown[] }>
      const nodes = await Promise.all(cluster.masters.map((master) => cluster.nodeClient(master)))
      return nodes.map((node) => nodeRedisDriver(node, undefined))
    },
    close() {
      // It throws, or rejects, if a connection has failed already.
      void (async () => client.destroy())().catch(() => {})
      closing.abort()
    },
  }
}

function create(library: typeof NodeRedis, { address, retry }: Setup, signal: AbortSignal) {
  const { nodes, primary, username, password, db: database, sentinelPassword } = address
  const tls = tlsFor(address)
  const reconnectStrategy = (): number | false => (signal.aborted ? false : (retry() ?? false))
  const plain = { signal, reconnectStrategy }
  const socket = tls ? { ...plain, ...tls, tls: true as const } : plain
  const login = { username, password }
  if (address.isCluster) {
    const rootNodes = nodes.map((node) => ({ socket: { ...node } }))
    return library.createCluster({ RESP: 2, rootNodes, defaults: { ...login, socket } })
  }
  if (primary === undefined)
    return library.createClient({ RESP: 2, ...login, database, socket: { ...socket, ...nodes[0] } })
  return library.createSentinel({
    RESP: 2,
    name: primary,
    sentinelRootNodes: [...nodes],
    // Otherwise a first attempt that fails is printed to standard output, and repeated.
    maxCommandRediscovers: 0,
    nodeClientOptions: { ...login, database, socket },
    sentinelClientOptions: { password: sentinelPassword, socket },
  })
}
