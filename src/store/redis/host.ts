import { systemClock } from '../../time.js'
import type { LogPage } from '../store.js'
import { type Connection, type Invocation, nonce } from './connection.js'
import { Refusal, WrongNode } from './failures.js'
import { logKey, scratchKey, stampKey, stateKey } from './keys.js'
import { ADOPT, DESCRIBE, NOTHING, REACH, READ_UNDECLARED, REHEARSE } from './lua/host.js'
import type { Cursor } from './records.js'

const REHEARSE_EVERY_MS = 1000
/** Enough that, on a cluster of several shards, one of them is all but sure to be on another node. */
const SAMPLE_KEYS = 24
const KEYS_FOR_EVERY_NODE = 1000
/** Several, because the slot of one may be moving. */
const NEAR_KEYS = 4

const UNSEEN_FAILOVERS =
  'Redis does not tell the cache its replication ID (INFO replication), so a failover or a restart from a snapshot ' +
  'can go unnoticed, and bring back invalidated entries until their TTL. Allow INFO if you can. ' +
  'Otherwise keep TTLs short, and call cache.clear() after a failover.'

/** Finds out what this Redis allows, and keeps the store's calls within that. */
export class Host {
  private isKnown = false
  private survey: Promise<void> | undefined
  private scriptsSeeServer = false
  private readonly rehearsedAt = new Map<string, number>()

  constructor(private readonly connection: Connection) {}

  /** Makes a call once it is known which scripts are safe to send. */
  run<Result>(namespace: string, call: () => Promise<Result>): Promise<Result> {
    const result = this.isKnown ? call() : this.surveyed(namespace).then(call)
    return result.catch((thrown) => {
      // The host may have changed under us, such as by gaining shards.
      if (thrown instanceof Refusal || thrown instanceof WrongNode) this.isKnown = false
      this.rehearsedAt.delete(namespace)
      throw thrown
    })
  }

  /** A catch-up that also notices a failover which scripts cannot see, and says so if nothing can. */
  catchUp(namespace: string, read: () => Promise<LogPage>): Promise<LogPage> {
    return this.run(namespace, async () => {
      let page = await read()
      if (this.hasFailedOver(page.cursor as Cursor)) {
        const keys = [logKey(namespace), stateKey(namespace)]
        await this.connection.run({ script: ADOPT, keys, args: [nonce(), this.connection.server as string] })
        page = await read()
        this.assertSameServer(page.cursor as Cursor)
      }
      return this.scriptsSeeServer || this.connection.server ? page : { ...page, warning: UNSEEN_FAILOVERS }
    })
  }

  /** A read that fails if Redis has failed over, unseen by scripts, since the catch-up that gave the cursor. */
  read<Result>(namespace: string, cursor: Cursor, read: () => Promise<Result>): Promise<Result> {
    return this.run(namespace, async () => {
      const result = await read()
      this.assertSameServer(cursor)
      return result
    })
  }

  /**
   * Fails if Redis would refuse an invalidation. A quiet log proves nothing then, because the other servers are
   * likely to be refused as well. It asks Redis once a second, and at once after any failure.
   */
  async assertCanInvalidate(namespace: string): Promise<void> {
    const now = systemClock.now()
    if (now - (this.rehearsedAt.get(namespace) ?? -Infinity) < REHEARSE_EVERY_MS) return
    const stamps = this.connection.isCluster ? [] : sampleKeys(namespace, 1)
    const keys = [scratchKey(namespace), ...stamps]
    const server = String(await this.connection.run({ script: REHEARSE, keys, args: [nonce()] }))
    if ((server !== '') !== this.scriptsSeeServer) this.isKnown = false
    this.rehearsedAt.set(namespace, now)
  }

  private hasFailedOver(cursor: Cursor): boolean {
    const { server } = this.connection
    return Boolean(server) && server !== cursor.state.get('server')
  }

  private assertSameServer(cursor: Cursor): void {
    if (this.hasFailedOver(cursor)) throw new Error('Redis has restarted or failed over during the call')
  }

  private surveyed(namespace: string): Promise<void> {
    this.survey ??= this.takeSurvey(namespace).finally(() => {
      this.survey = undefined
    })
    return this.survey
  }

  private async takeSurvey(namespace: string): Promise<void> {
    const { connection } = this
    const described = await connection.run({ script: DESCRIBE, keys: [logKey(namespace)], args: [nonce()] })
    const [server, isClusterMode] = (described as Buffer[]).map(String)
    connection.isCluster ||= isClusterMode === '1' || !(await this.takesAnyKeys(namespace))
    if (connection.isCluster && !connection.followsRedirects) {
      // Better to fail every call with WrongNode than to cache with the keys that happen to be on this node.
      const keys = sampleKeys(namespace, SAMPLE_KEYS)
      await connection.runAll(keys.map((key) => ({ script: NOTHING, keys: [key], args: [] })))
    }
    connection.omitsOptionalKeys = connection.followsRedirects && (await this.takesKeysOfSlot(namespace))
    connection.readsAcrossSlots = connection.omitsOptionalKeys && (await this.takesKeysOfNode(namespace))
    this.scriptsSeeServer = server !== ''
    // Behind one address there may be many shards, and INFO would speak for any one of them.
    connection.asksForServer(!this.scriptsSeeServer && !connection.isCluster)
    this.isKnown = true
  }

  /** A cluster refuses the declared keys before the script runs, so it is never taken for a single server. */
  private takesAnyKeys(namespace: string): Promise<boolean> {
    const [undeclared, ...keys] = sampleKeys(namespace, 4)
    return this.takes([
      { script: READ_UNDECLARED, keys, args: [this.connection.keyPrefix + undeclared] },
      { script: NOTHING, keys: [], args: [] },
    ])
  }

  /** Neither key exists, so the answer is the same while their slot moves. */
  private takesKeysOfSlot(namespace: string): Promise<boolean> {
    const key = scratchKey(namespace)
    return this.takes([
      { script: READ_UNDECLARED, keys: [key], args: [`${this.connection.keyPrefix}${key}2`] },
    ])
  }

  /** The refusal matters as much: without it, a node could answer from what it kept of a slot that it has given up. */
  private async takesKeysOfNode(namespace: string): Promise<boolean> {
    const { connection } = this
    // On the node of the log, which every call needs anyway. Another may be down, and must not hold up the survey.
    const keys = [logKey(namespace), ...sampleKeys(namespace, KEYS_FOR_EVERY_NODE)]
    const [[, ...near] = [], [far] = []] = connection.byNode(keys, String).values()
    if (!far) return false
    const args = [far, ...near.slice(0, NEAR_KEYS)].map((key) => connection.keyPrefix + key)
    return String(await connection.run({ script: REACH, keys: [logKey(namespace)], args })) === '1'
  }

  private async takes(invocations: readonly Invocation[]): Promise<boolean> {
    try {
      await this.connection.runAll(invocations)
      return true
    } catch (thrown) {
      if (thrown instanceof Refusal) return false
      throw thrown
    }
  }
}

/** Named like stamps, so that the same ACL pattern covers them. Nothing is ever stored under them. */
function sampleKeys(namespace: string, count: number): string[] {
  return Array.from({ length: count }, (_, index) => stampKey(namespace, `!:${index * 7919}`))
}
