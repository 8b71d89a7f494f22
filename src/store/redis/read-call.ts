import { NONE } from '../../collections.js'
import { idSubject } from '../../ids/subjects.js'
import { noteStep } from '../client/steps.js'
import { MAX_CALL_SIZE, type StoreRead } from '../store.js'
import { byWeight, weighName } from '../weight.js'
import { type Connection, type Invocation, nonce } from './connection.js'
import type { RedisEntries } from './entries.js'
import { declaredKeys, entryEnding, stampKey, stampPrefix } from './keys.js'
import { FOREVER, READ, STEP_BYTES, whole } from './lua/entries.js'
import { parseReply, type ReadReply, type Slot } from './read-replies.js'
import { type Cursor, generationOf } from './records.js'

/** The first script checks dependency lines up to this many bytes itself, so that a usual read is one round trip. */
const CHECKED_BYTES = 32 * 1024
/** Looking at a stamp costs a quarter of what a read does, unless each needs a script of its own. */
const LOOKS_PER_SCRIPT = 4 * MAX_CALL_SIZE

/** One ID of a read, and its place among all the IDs of the reads. */
interface Place {
  readonly read: StoreRead
  readonly id: string
  readonly index: number
}

/** Gets the slots of one step, and a way to tell the place of each. */
type Take = (found: readonly Slot[], indexOf: (at: number) => number) => Promise<void> | void

/** One call of `Store.read`. It goes in steps that each keep Redis for a few milliseconds; most calls need one. */
export class ReadCall {
  /** The stamps that this call has looked at. */
  private readonly current = new Map<string, string>()

  constructor(
    private readonly connection: Connection,
    private readonly entries: Pick<RedisEntries, 'look'>,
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

  private async inSteps(reads: readonly StoreRead[], take: Take): Promise<void> {
    if (this.connection.isCluster) return this.oneByOne(await this.takeHits(placesIn(reads), take), take)
    for (let left = reads, done = 0; left.length > 0; ) {
      const [reply] = await this.send([left], { checkedBytes: done === 0 ? CHECKED_BYTES : 0 })
      const { slots } = reply as ReadReply
      await take(slots, (at) => done + at)
      done += slots.length
      left = withoutFirst(left, slots.length)
    }
  }

  /**
   * Finds the hits with one script for each node, and returns the other IDs. That script changes nothing, so whatever
   * needs a ticket, or is not on the node that the client took it to be on, is left to a script in its own slot.
   */
  private async takeHits(places: readonly Place[], take: Take): Promise<readonly Place[]> {
    if (!this.connection.readsAcrossSlots) return places
    // A claim with an age limit is there to replace its entries.
    const mayHit = places.filter(({ read }) => !read.claim || read.claim.maxAge >= FOREVER)
    let groups = [...this.connection.byNode(mayHit, ({ read, id }) => this.stampOf(read, id)).values()]
    // With one ID for each node there are no scripts to save, and a miss would cost a round trip.
    if (groups.length === mayHit.length) return places
    const taken = new Set<Place>()
    while (groups.length > 0) {
      const replies = await this.send(groups.map(withoutClaims), { isAcrossSlots: true })
      const hits: Slot[] = []
      const indexes: number[] = []
      for (const [node, { slots }] of replies.entries()) {
        for (const [at, place] of (groups[node] as Place[]).splice(0, slots.length).entries()) {
          const { entry } = slots[at] as Slot
          if (!entry || (place.read.claim && entry.freshFor <= 0)) continue
          taken.add(place)
          hits.push(slots[at] as Slot)
          indexes.push(place.index)
        }
      }
      await take(hits, (at) => indexes[at] as number)
      groups = groups.filter((group) => group.length > 0)
    }
    return places.filter((place) => !taken.has(place))
  }

  /**
   * Each ID has a script of its own, which cannot know what the others have spent. So each gets a share of the first
   * round, and an entry that is larger only gives its size, by which the later rounds are cut.
   */
  private async oneByOne(places: readonly Place[], take: Take): Promise<void> {
    const large = new Map<Place, number>()
    const round = async (part: readonly Place[], largest: number): Promise<void> => {
      const groups = part.map(({ read, id }) => [{ ...read, ids: [id] }])
      const found: Slot[] = []
      const indexes: number[] = []
      for (const [at, { slots, tooLarge }] of (await this.send(groups, { largest })).entries()) {
        const place = part[at] as Place
        if (tooLarge > 0) large.set(place, tooLarge)
        if (!slots[0]) continue
        found.push(slots[0])
        indexes.push(place.index)
      }
      await take(found, (at) => indexes[at] as number)
    }
    if (places.length > 0) await round(places, Math.ceil(STEP_BYTES / places.length))
    for (const part of byWeight([...large.keys()], (place) => large.get(place) as number, STEP_BYTES / 2))
      await round(part, 0)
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
      for (const [subject, stamp] of await this.entries.look(this.namespace, subjects))
        this.current.set(subject, stamp)
      noteStep(this.reads)
    }
  }

  private isOutdated({ entry }: Slot): boolean {
    if (!entry?.stamps.length) return false
    return entry.stamps.some((stamp, at) => this.current.get(entry.dependencies[at] as string) !== stamp)
  }

  /** The script took these entries for valid, so those that are fresh still need their tickets. */
  private async turnIntoMisses(slots: Slot[], outdated: readonly number[]): Promise<void> {
    const places = placesIn(this.reads)
    const claims: StoreRead[] = []
    const indexes: number[] = []
    for (const index of outdated) {
      const { entry: _, ...ticket } = slots[index] as Slot
      slots[index] = ticket
      const { read, id } = places[index] as Place
      if (!read.claim || ticket.ticket) continue
      claims.push({ ...read, ids: [id], claim: { ...read.claim, maxAge: 0 } })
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
    { checkedBytes = 0, largest = 0, isAcrossSlots = false },
  ): Promise<ReadReply[]> {
    const limits = [checkedBytes, largest, +isAcrossSlots].map(String)
    const replies = await this.connection.runAll(groups.map((reads) => this.toInvocation(reads, limits)))
    noteStep(this.reads)
    return groups.map((reads, index) =>
      parseReply(replies[index] as Buffer[], this.cursor, reads, this.connection.isCluster),
    )
  }

  private toInvocation(reads: readonly StoreRead[], limits: readonly string[]): Invocation {
    const { keyPrefix } = this.connection
    const args = [nonce(), keyPrefix + stampPrefix(this.namespace), ...limits]
    for (const { loader, variant, ids, claim } of reads) {
      args.push(loader, entryEnding(variant), [...ids, ''].join(' '), generationOf(this.cursor, loader))
      if (claim) args.push(String(Math.min(claim.maxAge, FOREVER)), whole(claim.lease), whole(claim.hold))
      else args.push('0', '0', '0')
    }
    return { script: READ, keys: this.keysOf(reads[0] as StoreRead), args }
  }

  /** A script that has several IDs declares at most the first, which routes it. */
  private keysOf(read: StoreRead): readonly string[] {
    const id = read.ids[0] as string
    if (!this.connection.isCluster) return NONE
    if (this.connection.omitsOptionalKeys) return [this.stampOf(read, id)]
    return declaredKeys(this.namespace, [{ ...read, id }])
  }

  private stampOf({ loader }: StoreRead, id: string): string {
    return stampKey(this.namespace, idSubject(loader, id))
  }
}

function placesIn(reads: readonly StoreRead[]): Place[] {
  const places: Place[] = []
  for (const read of reads) for (const id of read.ids) places.push({ read, id, index: places.length })
  return places
}

/** Keeps the order of the IDs. */
function withoutClaims(places: readonly Place[]): StoreRead[] {
  const reads: (StoreRead & { ids: string[] })[] = []
  for (const [at, { read, id }] of places.entries()) {
    if (read === places[at - 1]?.read) reads.at(-1)?.ids.push(id)
    else reads.push({ loader: read.loader, variant: read.variant, ids: [id] })
  }
  return reads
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
