import type * as Ioredis from 'ioredis'
import { ioredisDriver } from '../../store/redis/clients/ioredis.js'
import { tlsFor } from '../tls.js'
import type { Client, Setup } from './client.js'

/** Also for iovalkey, which has the same options. */
export function ioredisClient(library: typeof Ioredis, setup: Setup): Client {
  const client = create(library, setup)
  const note = (error: Error & { lastNodeError?: Error }): void => setup.onFault(error.lastNodeError ?? error)
  client.on('error', note).on('node error', note)
  return {
    driver: ioredisDriver(client),
    async connect() {
      await client.connect()
      // After a refused SELECT, ioredis only emits an error and carries on in database 0.
      if (setup.address.db !== 0) await client.select(setup.address.db)
    },
    primaries: async () => ('nodes' in client ? client.nodes('master') : [client]).map(ioredisDriver),
    close: () => client.disconnect(),
  }
}

function create(
  { Redis, Cluster }: typeof Ioredis,
  { address, retry }: Setup,
): Ioredis.Redis | Ioredis.Cluster {
  const { nodes, primary, username, password, db, keyPrefix, sentinelPassword, usesTls } = address
  const tls = tlsFor(address)
  // Without a short disconnectTimeout, a Redis that hangs would delay the exit.
  const node = { username, password, tls, disconnectTimeout: 100 }
  const shared = { keyPrefix, lazyConnect: true }
  if (address.isCluster) {
    return new Cluster([...nodes], {
      ...shared,
      clusterRetryStrategy: retry,
      redisOptions: node,
      // Otherwise ioredis connects to the host's address, and the certificate is checked against that.
      dnsLookup: (host, found) => found(null, host),
    })
  }
  const single = { ...shared, ...node, db, retryStrategy: retry }
  if (primary === undefined) return new Redis({ ...single, ...nodes[0] })
  return new Redis({
    ...single,
    name: primary,
    sentinels: [...nodes],
    sentinelPassword,
    sentinelRetryStrategy: retry,
    sentinelTLS: tls,
    enableTLSForSentinelMode: usesTls,
  })
}
