import { NONE } from '../../collections.js'
import { noteStep } from '../client/steps.js'
import { MAX_CALL_SIZE, type StoreRead } from '../store.js'
import { byWeight, weighName } from '../weight.js'
import { type Connection, type Invocation, nonce } from './connection.js'
import type { RedisEntries } from './entries.js'
import { declaredKeys, entryEnding, stampPrefix } from './keys.js'
import { FOREVER, READ, STEP_BYTES, whole } from './lua/entries.js'
import { parseReply, type ReadReply, type Slot } from './read-replies.js'
import { type Cursor, generationOf } from './records.js'

/** The first script checks dependency lines up to this many bytes itself, so that a usual read is one round trip. */
const CHECKED_BYTES = 32 * 1024
/** Looking at a stamp costs a quarter of what a read does, unless each needs a script of its own. */
const LOOKS_PER_SCRIPT = 4 * MAX_CALL_SIZE

/** One call of `Store.read`. It goes in steps that each keep Redis for a few milliseconds; most calls need one. */
export class ReadCall {
  /** The stamps that this call has looked at. */
  private readonly current = new Map<string, string>()

  constructor(
    private readonly connection: Connection,
    private readonly entries: Pick<RedisEntries, 'stamp'>,
    private readonly namespace: string,
    private readonly cursor: Cursor,
    private readonly reads: readonly StoreRead[],
  ) {}

  async run(): Promise<Slot[][]> {
    const slots: Slot[] = []
    const outdated: number[] = []
    await this.inSteps(this.reads, async (found, indexOf) => {
      if (found.some((slot) => slot.entry?.stamps.length)) await this.lookAtStamps(found)
      for (let at = 0; at < found.length; at++) {
        const slot = found[at] as Slot
        slots[indexOf(at)] = slot
        if (this.isOutdated(slot)) outdated.push(indexOf(at))
      }
    })
    if (outdated.length > 0) await this.turnIntoMisses(slots, outdated)
    return this.reads.map((read) => slots.splice(0, read.ids.length))
  }

  /** Gives `take` the slots of each step, and a way to tell the place of each among all the IDs of `reads`. */
  private async inSteps(
    reads: readonly StoreRead[],
    take: (found: readonly Slot[], indexOf: (at: number) => number) => Promise<void> | void,
  ): Promise<void> {
    if (!this.connection.isCluster) {
      for (let left = reads, done = 0; left.length > 0; ) {
        const [reply] = await this.send([left], done === 0 ? CHECKED_BYTES : 0, 0)
        const { slots } = reply as ReadReply
        await take(slots, (at) => done + at)
        done += slots.length
        left = withoutFirst(left, slots.length)
      }
      return
    }
    // Each ID has a script of its own, which cannot know what the others have spent. So each gets a share of
    // the first round, and an entry that is larger only gives its size, by which the later rounds are cut.
    const all = singles(reads).map((read, index) => ({ read, index, bytes: 0 }))
    const round = async (part: readonly (typeof all)[number][], largest: number): Promise<void> => {
      const groups = part.map(({ read }) => [read])
      const found: Slot[] = []
      const indexes: number[] = []
      for (const [at, { slots, tooLarge }] of (await this.send(groups, 0, largest)).entries()) {
        const single = part[at] as (typeof all)[number]
        single.bytes = tooLarge
        if (!slots[0]) continue
        found.push(slots[0])
        indexes.push(single.index)
      }
      await take(found, (at) => indexes[at] as number)
    }
    await round(all, Math.ceil(STEP_BYTES / all.length))
    const large = all.filter(({ bytes }) => bytes > 0)
    for (const part of byWeight(large, ({ bytes }) => bytes, STEP_BYTES / 2)) await round(part, 0)
  }

  /** A stamp never comes back, so an entry that is valid when its stamps are looked at was valid when it was read. */
  private async lookAtStamps(found: readonly Slot[]): Promise<void> {
    const unknown = new Set<string>()
    for (const { entry } of found) {
      for (const subject of entry?.stamps.length ? entry.dependencies : NONE) {
        if (!this.current.has(subject)) unknown.add(subject)
      }
    }
    const capacity = this.connection.isCluster ? MAX_CALL_SIZE : LOOKS_PER_SCRIPT
    for (const subjects of byWeight([...unknown], weighName, capacity)) {
      const stamps = await this.entries.stamp(this.namespace, subjects, 0)
      noteStep(this.reads)
      for (const [at, subject] of subjects.entries()) this.current.set(subject, stamps[at] as string)
    }
  }

  private isOutdated({ entry }: Slot): boolean {
    if (!entry?.stamps.length) return false
    return entry.stamps.some((stamp, at) => this.current.get(entry.dependencies[at] as string) !== stamp)
  }

  /** The script took these entries for valid, so those that are fresh still need their tickets. */
  private async turnIntoMisses(slots: Slot[], outdated: readonly number[]): Promise<void> {
    const all = singles(this.reads)
    const claims: StoreRead[] = []
    const indexes: number[] = []
    for (const index of outdated) {
      const { entry: _, ...ticket } = slots[index] as Slot
      slots[index] = ticket
      const { claim, ...read } = all[index] as StoreRead
      if (!claim || ticket.ticket) continue
      claims.push({ ...read, claim: { ...claim, maxAge: 0 } })
      indexes.push(index)
    }
    await this.inSteps(claims, (found, indexOf) => {
      for (const [at, slot] of found.entries())
        slots[indexes[indexOf(at)] as number] = { ...slot, entry: undefined }
    })
  }

  /** Runs one script for each group of reads, all in one round trip. */
  private async send(
    groups: readonly (readonly StoreRead[])[],
    checkedBytes: number,
    largest: number,
  ): Promise<ReadReply[]> {
    const limits = [String(checkedBytes), String(largest)]
    const replies = await this.connection.runAll(groups.map((reads) => this.toInvocation(reads, limits)))
    noteStep(this.reads)
    return groups.map((reads, index) =>
      parseReply(replies[index] as Buffer[], this.cursor, reads, this.connection.isCluster),
    )
  }

  private toInvocation(reads: readonly StoreRead[], limits: readonly string[]): Invocation {
    const { isCluster, omitsOptionalKeys, keyPrefix } = this.connection
    const args = [nonce(), keyPrefix + stampPrefix(this.namespace), ...limits]
    for (const { loader, variant, ids, claim } of reads) {
      args.push(loader, entryEnding(variant), [...ids, ''].join(' '), generationOf(this.cursor, loader))
      if (claim) args.push(String(Math.min(claim.maxAge, FOREVER)), whole(claim.lease), whole(claim.hold))
      else args.push('0', '0', '0')
    }
    const entries = isCluster ? reads.flatMap((read) => read.ids.map((id) => ({ ...read, id }))) : NONE
    const keys = declaredKeys(this.namespace, entries)
    // The stamp alone is enough to route it.
    return { script: READ, keys: omitsOptionalKeys ? keys.slice(0, 1) : keys, args }
  }
}

function singles(reads: readonly StoreRead[]): StoreRead[] {
  return reads.flatMap((read) => read.ids.map((id) => ({ ...read, ids: [id] })))
}

/** The reads that are left once this many IDs have been answered. */
function withoutFirst(reads: readonly StoreRead[], count: number): readonly StoreRead[] {
  let skip = count
  for (const [index, read] of reads.entries()) {
    if (skip < read.ids.length) return [{ ...read, ids: read.ids.slice(skip) }, ...reads.slice(index + 1)]
    skip -= read.ids.length
  }
  return NONE
}
