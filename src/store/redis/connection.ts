import { randomBytes } from 'node:crypto'
import slotOf from 'cluster-key-slot'
import { obtain } from '../../collections.js'
import { messageOf } from '../../errors.js'
import type { Script } from './script.js'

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

const CAUSES: readonly (readonly [RegExp, string])[] = [
  [/\bOOM\b/, 'Redis is out of memory. Raise maxmemory or set an eviction policy'],
  [/READONLY/, 'Redis is a read-only replica. Connect to the primary'],
  [
    /NOPERM|can't (run this command|access at least one)/,
    'the Redis user lacks an ACL permission. Grant those listed in docs/redis.md',
  ],
  [/NOAUTH|WRONGPASS/, 'Redis refused the credentials'],
  [/MISCONF|NOREPLICAS/, 'Redis is refusing writes. See its log'],
]

const NONCE = randomBytes(12).toString('hex')
let nonces = 0

export function nonce(): string {
  return `${NONCE}${nonces++}.`
}

/** Runs scripts on the user's client and changes nothing about it. */
export class Connection {
  readonly isCluster: boolean
  /** The client adds it to KEYS, but not to names that a script builds. */
  readonly keyPrefix: string
  private readonly sentTo = new Map<string | undefined, Set<Script>>()

  constructor(private readonly client: RedisClient) {
    this.isCluster = client.isCluster === true
    this.keyPrefix = client.options?.keyPrefix ?? ''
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
    if (!this.isCluster) return undefined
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
      else if (group.length > 1 && REROUTED.test(messageOf(error))) rerouted.push(invocation)
      else throw explain(error)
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
      // A pipeline costs more than a catch-up does. On a cluster it stays, as auto-pipelining misroutes scripts.
      if (commands.length === 1 && !this.isCluster && 'evalshaBuffer' in this.client) {
        const [name, ...parameters] = commands[0] as Command
        return [[null, await Object(this.client)[name](...parameters)]]
      }
      return (await this.client.pipeline(commands).exec()) ?? []
    } catch (thrown) {
      return group.map(() => [thrown])
    }
  }
}

/** Makes a new error: the client's own lists the command's arguments, which hold cached values. */
function explain(error: unknown): Error {
  const message = messageOf(error)
  const cause = CAUSES.find(([pattern]) => pattern.test(message))
  return new Error(cause ? `${cause[1]} (${message})` : message)
}
