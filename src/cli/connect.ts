import { messageOf } from '../errors.js'
import { withMiddleware } from '../store/middleware.js'
import { openStore } from '../store/redis/redis-store.js'
import type { Store } from '../store/store.js'
import type { Address } from './address.js'
import { installedClient } from './clients/choose.js'
import type { Client } from './clients/client.js'

const RETRY_MS = 250

export interface Connected {
  /** Each call rejects once `timeout` has passed. */
  readonly store: Store
  readonly client: Client
  /** Gives other work the same deadline. */
  within<Result>(work: Promise<Result>): Promise<Result>
  close(): void
}

export async function connect(address: Address, timeout: number): Promise<Connected> {
  let isReady = false
  let fault: unknown
  const client = await installedClient({
    address,
    // The first attempt is the only one. Later ones keep `tail` going through a restart or a failover.
    retry: () => (isReady ? RETRY_MS : null),
    onFault(error) {
      fault ??= error
    },
  })
  try {
    await within(timeout, client.connect())
  } catch (thrown) {
    // Closing causes faults of its own.
    const cause = fault ?? thrown
    client.close()
    // An ioredis Cluster hides why a node's connection closed. A plain one fails with the reason, such as a bad certificate.
    if (address.isCluster && messageOf(cause) === 'Connection is closed.') {
      const plain = await connect({ ...address, isCluster: false }, timeout)
      plain.close()
    }
    const nodes = address.nodes.map(({ host, port }) => `${host}:${port}`).join(', ')
    throw new Error(`Cannot connect to Redis at ${nodes}: ${reasonOf(cause)}`)
  }
  isReady = true
  return {
    store: withMiddleware(openStore(client.driver, 'command'), (_call, next) => within(timeout, next())),
    client,
    within: (work) => within(timeout, work),
    close: () => client.close(),
  }
}

/** A host with several addresses fails with one error for each, and no message of its own. */
function reasonOf(thrown: unknown): string {
  const reason = messageOf(thrown instanceof AggregateError ? thrown.errors[0] : thrown)
  return /self.signed|unable to (verify|get)/.test(reason) ? `${reason}. Name its CA with --ca.` : reason
}

function within<Result>(ms: number, work: Promise<Result>): Promise<Result> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(new Error(`no answer within ${ms} ms (--timeout)`)), ms)
    work.then(resolve, reject).finally(() => clearTimeout(timer))
  })
}
