import * as redis5 from 'redis'
import * as redis6 from 'redis6'

interface Address {
  host: string
  port: number
}

/** One server, a Sentinel group or a Cluster. */
export type Servers = Address | { name: string; sentinels: Address[] } | { seeds: Address[] }

/** A node-redis client that is not connected yet. `node` is for each connection to a data server. */
export function createNodeRedis(version: 5 | 6, servers: Servers, options = {}, node = {}) {
  const { createClient, createCluster, createSentinel } = (version === 5 ? redis5 : redis6) as typeof redis5
  const socket = { reconnectStrategy: () => 20 }
  const client =
    'seeds' in servers
      ? createCluster({
          rootNodes: servers.seeds.map((seed) => ({ socket: { ...seed } })),
          defaults: { socket, ...node },
          ...options,
        })
      : 'sentinels' in servers
        ? createSentinel({
            name: servers.name,
            sentinelRootNodes: servers.sentinels,
            nodeClientOptions: { socket, ...node },
            ...options,
          })
        : createClient({ socket: { ...socket, host: '127.0.0.1', port: servers.port }, ...node, ...options })
  return client.on('error', () => {})
}

/** `destroy` throws for a client that is closed already. */
export async function destroy(client): Promise<void> {
  if (client.isOpen) await client.destroy()
}
