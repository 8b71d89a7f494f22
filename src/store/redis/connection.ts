import { randomBytes } from 'node:crypto'
import { obtain } from '../../collections.js'
import { messageOf } from '../../errors.js'
import type { Argument, Command, Driver, Reply } from './clients/driver.js'
import { explain, isLasting } from './failures.js'
import type { Script } from './lua/script.js'

/** On a cluster, the keys share a slot. */
export interface Invocation {
  readonly script: Script
  readonly keys: readonly string[]
  readonly args: readonly Argument[]
}

const INFO: Command = { name: 'info', args: ['replication'] }
const REROUTED = /^(MOVED|ASK|TRYAGAIN|All keys in the pipeline)/

const NONCE = randomBytes(12).toString('hex')
let nonces = 0

export function nonce(): string {
  return `${NONCE}${nonces++}.`
}

/** Runs scripts on the user's client and changes nothing about it. */
export class Connection {
  /** Whether the keys that a script declares or writes must share a slot. That works anywhere, so it is never unset. */
  isCluster: boolean
  readonly followsRedirects: boolean
  /**
   * While a cluster moves a slot, it refuses a script with several keys if one of them does not exist. So where the
   * host allows it, scripts leave such keys of their slot undeclared, and find out whether they can reach them.
   */
  omitsOptionalKeys = false
  /** Whether a script on a cluster may read the other slots of its node, and is refused those of another node. */
  readsAcrossSlots = false
  /** The server as of the latest reply or later, while `asksForServer` is on and INFO names it. */
  server: string | undefined
  private isAsking = false
  /** It is added to the keys of an invocation, but not to names that a script builds. */
  readonly keyPrefix: string
  private readonly sentTo = new Map<string | undefined, Set<Script>>()

  constructor(
    private readonly driver: Driver,
    isSharded = false,
  ) {
    this.followsRedirects = driver.followsRedirects
    this.isCluster = this.followsRedirects || isSharded
    this.keyPrefix = driver.keyPrefix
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
    const results = new Map<Invocation, unknown>()
    const runs = Array.from(
      this.byNode(invocations, ({ keys }) => keys[0] ?? ''),
      ([node, group]) =>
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

  /** Groups items by the primary that has their key, as far as the client knows. */
  byNode<Item>(items: readonly Item[], keyOf: (item: Item) => string): Map<string | undefined, Item[]> {
    const groups = new Map<string | undefined, Item[]>()
    for (const item of items) {
      const node = this.followsRedirects ? this.driver.nodeOf(keyOf(item)) : undefined
      obtain(groups, node, () => []).push(item)
    }
    return groups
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
      else throw explain(error, this.driver)
    }
    if (unknownScript.length + rerouted.length === 0) return
    // ioredis follows a redirect only when it applies to a whole pipeline.
    const retries = rerouted.map((invocation) => this.runGroup([invocation], results, sent))
    // This ends, because the first of each retry carries its source.
    if (unknownScript.length > 0) retries.push(this.runGroup(unknownScript, results, new Set()))
    await Promise.all(retries)
  }

  private async send(group: readonly Invocation[], sent: Set<Script>): Promise<readonly Reply[]> {
    const commands = group.map((invocation) => commandOf(invocation, sent))
    try {
      return await (this.isAsking ? this.sendAndAsk(commands) : this.driver.send(commands))
    } catch (thrown) {
      return group.map(() => [thrown])
    }
  }

  private async sendAndAsk(commands: Command[]): Promise<readonly Reply[]> {
    const replies = await this.driver.send([...commands, INFO])
    const [error, info] = replies[commands.length] ?? []
    // Without an answer, nothing says which server ran the scripts.
    if (error && !isLasting(error)) throw error
    this.server = /master_replid:(\w{12})/.exec(String(info))?.[1]
    if (this.server === undefined) this.isAsking = false
    return replies
  }
}

function commandOf({ script, keys, args }: Invocation, sent: Set<Script>): Command {
  const isKnown = sent.has(script)
  if (!isKnown) sent.add(script)
  return {
    name: isKnown ? 'evalsha' : 'eval',
    args: [isKnown ? script.sha : script.source, String(keys.length), ...keys, ...args],
    keys: [2, 2 + keys.length],
  }
}
