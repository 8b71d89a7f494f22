import { Cluster, type ClusterOptions } from 'ioredis'
import { freePort, type RedisServer, startRedis, until } from '../../services/redis.js'

const SLOTS = 16_384
const SHARDS = 3

export interface Shard {
  primary: RedisServer
  replica?: RedisServer
}

const idOf = async (node: RedisServer) => String(await node.call('CLUSTER', 'MYID'))

/** A real Redis Cluster of three shards. It fails over only when told to, so a busy machine cannot cause it. */
export class RedisCluster {
  readonly shards: Shard[] = []
  readonly nodes: RedisServer[] = []
  private readonly moved = new Map<number, Shard>()
  private readonly clients: { disconnect(): void }[] = []

  get seeds() {
    return this.nodes.map(({ port }) => ({ host: '127.0.0.1', port }))
  }

  /** A client that `stop` disconnects. */
  client(options: ClusterOptions = {}, Client = Cluster): Cluster {
    const client = new Client(this.seeds, options)
    client.on('error', () => {})
    this.clients.push(client)
    return client
  }

  shardOf(slot: number): Shard {
    return this.moved.get(slot) ?? this.shards[Math.floor(slot / Math.ceil(SLOTS / SHARDS))]
  }

  async start(replicas: boolean): Promise<void> {
    const busPorts: number[] = []
    for (let count = replicas ? 2 * SHARDS : SHARDS; count > 0; count--) {
      busPorts.push(await freePort())
      const args = `--cluster-enabled yes --cluster-port ${busPorts.at(-1)} --cluster-node-timeout 600000`
      const more =
        '--repl-diskless-sync-delay 0 --cluster-allow-replica-migration no --cluster-replica-validity-factor 0'
      this.nodes.push(await startRedis(...`${args} ${more}`.split(' ')))
    }
    const size = Math.ceil(SLOTS / SHARDS)
    for (const [index, node] of this.nodes.entries()) {
      await node.call('CLUSTER', 'SET-CONFIG-EPOCH', index + 1)
      if (index >= SHARDS) continue
      await node.call('CLUSTER', 'ADDSLOTSRANGE', index * size, Math.min((index + 1) * size, SLOTS) - 1)
      this.shards.push({ primary: node, replica: this.nodes[index + SHARDS] })
    }
    for (const [index, node] of this.nodes.entries()) {
      for (const other of this.nodes.slice(0, index))
        await other.call('CLUSTER', 'MEET', '127.0.0.1', node.port, busPorts[index])
    }
    for (const { primary, replica } of this.shards) {
      if (!replica) continue
      await until('a replica knows its primary', async () =>
        replica.call('CLUSTER', 'REPLICATE', await idOf(primary)),
      )
      await replica.caughtUpWith(primary)
    }
    await this.agreed()
  }

  /** Starts to move a slot, and leaves it MIGRATING and IMPORTING until `close` moves the keys that are left. */
  async openSlot(slot: number) {
    const shard = this.shards[(this.shards.indexOf(this.shardOf(slot)) + 1) % SHARDS]
    const [from, to] = [this.shardOf(slot).primary, shard.primary]
    await to.call('CLUSTER', 'SETSLOT', slot, 'IMPORTING', await idOf(from))
    await from.call('CLUSTER', 'SETSLOT', slot, 'MIGRATING', await idOf(to))
    const keys = () => from.call('CLUSTER', 'GETKEYSINSLOT', slot, 1000) as Promise<string[]>
    const move = (...moved: string[]) =>
      from.call('MIGRATE', '127.0.0.1', to.port, '', 0, 20_000, 'KEYS', ...moved)
    const close = async (during: () => Promise<unknown> = async () => {}) => {
      for (;;) {
        await during()
        const [key] = await keys()
        if (key === undefined) break
        await move(key)
      }
      const others = this.shards.map(({ primary }) => primary).filter((node) => node !== to)
      for (const node of [to, ...others]) await node.call('CLUSTER', 'SETSLOT', slot, 'NODE', await idOf(to))
      this.moved.set(slot, shard)
    }
    return { keys, move, close }
  }

  /** Moves a slot as `redis-cli --cluster reshard` does, calling `during` before and after each few keys. */
  async moveSlot(slot: number, during?: () => Promise<unknown>): Promise<void> {
    await (await this.openSlot(slot)).close(during)
  }

  /** Kills the shard's primary, promotes its replica, and brings the old primary back as a replica. */
  async failOver(shard: Shard): Promise<void> {
    const { primary, replica } = shard as Required<Shard>
    await primary.kill()
    replica.resume()
    await replica.call('CLUSTER', 'FAILOVER', 'TAKEOVER')
    await this.rejoin(shard)
  }

  /** The primary stops answering, with its connections open, until the others elect its replica. It is then restarted. */
  async failOverByTimeout(shard: Shard): Promise<void> {
    const { primary, replica } = shard as Required<Shard>
    const others = this.nodes.filter((node) => node !== primary)
    const timeout = (ms: number) =>
      Promise.all(others.map((node) => node.call('CONFIG', 'SET', 'cluster-node-timeout', ms)))
    await replica.caughtUpWith(primary)
    await timeout(2000)
    primary.hang()
    await until('the replica has been elected', async () =>
      String(await replica.call('ROLE')).startsWith('master'),
    )
    await timeout(600_000)
    await primary.kill()
    await this.rejoin(shard)
  }

  private async rejoin(shard: Shard): Promise<void> {
    const { primary, replica } = shard as Required<Shard>
    Object.assign(shard, { primary: replica, replica: primary })
    await primary.start()
    await primary.caughtUpWith(replica)
    await this.agreed()
  }

  async stop(): Promise<void> {
    for (const client of this.clients) client.disconnect()
    await Promise.all(this.nodes.map((node) => node.stop()))
  }

  /** Waits until every node is up and names the same primaries. */
  private async agreed(): Promise<void> {
    const ports = this.shards.map(({ primary }) => primary.port)
    for (const node of this.nodes) {
      await until('the cluster agrees', async () => {
        const ranges = (await node.call('CLUSTER', 'SLOTS')) as [number, number, [string, number]][]
        const isUp = String(await node.call('CLUSTER', 'INFO')).includes('cluster_state:ok')
        return isUp && ranges.every(([, , [, port]]) => ports.includes(port))
      })
    }
  }
}

export async function startCluster({ replicas = false } = {}): Promise<RedisCluster> {
  const cluster = new RedisCluster()
  try {
    await cluster.start(replicas)
    return cluster
  } catch (thrown) {
    await cluster.stop()
    throw thrown
  }
}
