import { randomBytes } from 'node:crypto'
import slotOf from 'cluster-key-slot'
import { obtain } from '../../collections.js'
import { messageOf } from '../../errors.js'
import { explain, isLasting } from './failures.js'
import type { Script } from './lua/script.js'

/** The part of an ioredis 5 or 6 `Redis` or `Cluster` that the store needs. */
export interface RedisClient {
  pipeline(commands?: unknown[][]): { exec(): Promise<[error: Error | null, result: unknown][] | null> }
  readonly isCluster?: boolean
  readonly options?: { readonly keyPrefix?: string }
}

export interface Invocation {
  readonly script: Script
  readonly keys: readonly string[]
  readonly args: readonly (string | Buffer)[]
}

type Command = [name: string, ...parameters: unknown[]]
type Reply = readonly [error: unknown, result?: unknown]

const REROUTED = /^(MOVED|ASK|TRYAGAIN|All keys in the pipeline)/

const NONCE = randomBytes(12).toString('hex')
let nonces = 0

export function nonce(): string {
  return `${NONCE}${nonces++}.`
}

/** Runs scripts on the user's client and changes nothing about it. */
export class Connection {
  /** Whether each script must keep to one slot. That works anywhere, so it is never unset. */
  isCluster: boolean
  /** True for a Cluster client. A plain one has a single connection, whatever is behind it. */
  readonly followsRedirects: boolean
  /**
   * While a cluster moves a slot, it refuses a script with several keys if one of them does not exist. So where the
   * host allows it, scripts leave such keys of their slot undeclared, and find out whether they can reach them.
   */
  omitsOptionalKeys = false
  /** The server as of the latest reply or later, while `asksForServer` is on and INFO names it. */
  server: string | undefined
  private isAsking = false
  /** The client adds it to KEYS, but not to names that a script builds. */
  readonly keyPrefix: string
  private readonly sentTo = new Map<string | undefined, Set<Script>>()

  constructor(
    private readonly client: RedisClient,
    isSharded = false,
  ) {
    this.followsRedirects = client.isCluster === true
    this.isCluster = this.followsRedirects || isSharded
    this.keyPrefix = client.options?.keyPrefix ?? ''
  }

  /**
   * Has INFO follow the scripts of each round trip. It comes last, and every time, because the client may resend
   * a script to another server, and a proxy may change servers without closing the connection.
   */
  asksForServer(isAsking: boolean): void {
    this.isAsking = isAsking
    if (!isAsking) this.server = undefined
  }

  async run(invocation: Invocation): Promise<unknown> {
    return (await this.runAll([invocation]))[0]
  }

  /** One round trip to each node concerned, all at once. */
  async runAll(invocations: readonly Invocation[]): Promise<unknown[]> {
    const byNode = new Map<string | undefined, Invocation[]>()
    for (const invocation of invocations) obtain(byNode, this.nodeOf(invocation), () => []).push(invocation)
    const results = new Map<Invocation, unknown>()
    const runs = Array.from(byNode, ([node, group]) =>
      this.runGroup(
        group,
        results,
        obtain(this.sentTo, node, () => new Set()),
      ),
    )
    await Promise.all(runs)
    return invocations.map((invocation) => results.get(invocation))
  }

  /** Splits items into groups that one script may touch together. */
  bySlot<Item>(items: readonly Item[], keyOf: (item: Item) => string): (readonly Item[])[] {
    if (!this.isCluster) return items.length === 0 ? [] : [items]
    // By hash tag, not by slot number: while a slot migrates, unrelated keys can be on different nodes.
    const groups = new Map<string, Item[]>()
    for (const item of items) obtain(groups, keyOf(item), () => []).push(item)
    return [...groups.values()]
  }

  private nodeOf({ keys }: Invocation): string | undefined {
    if (!this.followsRedirects) return undefined
    const { slots } = this.client as { slots?: readonly (readonly string[] | undefined)[] }
    return slots?.[slotOf(this.keyPrefix + keys[0])]?.[0]
  }

  /** `sent` holds the scripts whose source the node should have by now. */
  private async runGroup(
    group: Invocation[],
    results: Map<Invocation, unknown>,
    sent: Set<Script>,
  ): Promise<void> {
    const replies = await this.send(group, sent)
    const unknownScript: Invocation[] = []
    const rerouted: Invocation[] = []
    for (const [index, invocation] of group.entries()) {
      const [error, result] = replies[index] ?? [new Error('Redis sent no reply')]
      if (!error) results.set(invocation, result)
      else if (messageOf(error).startsWith('NOSCRIPT')) unknownScript.push(invocation)
      else if (this.followsRedirects && group.length > 1 && REROUTED.test(messageOf(error)))
        rerouted.push(invocation)
      else throw explain(error, this.followsRedirects)
    }
    if (unknownScript.length + rerouted.length === 0) return
    // The client follows a redirect only when it applies to a whole pipeline.
    const retries = rerouted.map((invocation) => this.runGroup([invocation], results, sent))
    // This ends, because the first of each retry carries its source.
    if (unknownScript.length > 0) retries.push(this.runGroup(unknownScript, results, new Set()))
    await Promise.all(retries)
  }

  private async send(group: readonly Invocation[], sent: Set<Script>): Promise<readonly Reply[]> {
    const commands = group.map(({ script, keys, args }): Command => {
      if (sent.has(script)) return ['evalshaBuffer', script.sha, keys.length, keys, args]
      sent.add(script)
      return ['evalBuffer', script.source, keys.length, keys, args]
    })
    try {
      if (this.isAsking) return await this.sendAndAsk(commands)
      // A pipeline costs more than a catch-up does. On a cluster it stays, as auto-pipelining misroutes scripts.
      if (commands.length === 1 && !this.followsRedirects && 'evalshaBuffer' in this.client) {
        const [name, ...parameters] = commands[0] as Command
        return [[null, await Object(this.client)[name](...parameters)]]
      }
      return (await this.client.pipeline(commands).exec()) ?? []
    } catch (thrown) {
      return group.map(() => [thrown])
    }
  }

  private async sendAndAsk(commands: Command[]): Promise<readonly Reply[]> {
    const replies = (await this.client.pipeline([...commands, ['info', 'replication']]).exec()) ?? []
    const [error, info] = replies[commands.length] ?? []
    // Without an answer, nothing says which server ran the scripts.
    if (error && !isLasting(error)) throw error
    this.server = /master_replid:(\w{12})/.exec(String(info))?.[1]
    if (this.server === undefined) this.isAsking = false
    return replies
  }
}
