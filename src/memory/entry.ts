import type { Condemned } from './condemned.js'
import { KeyMap } from './key-map.js'

/** A value with its lifetimes, which are times on this server's clock. */
export interface Cached {
  /** Frozen; `null` marks a missing ID. */
  readonly value: unknown
  /** Until then a read has nothing to do but return the value. */
  readonly refreshAt: number
  readonly freshUntil: number
  /** Between `freshUntil` and this, it is a stale value, served only if the source fails. */
  readonly keepUntil: number
  /** No invalidation delivered before this time applies to the value. Matters only during an outage. */
  readonly asOf: number
  readonly dependencies: readonly string[]
  /** For a missing ID or an empty list, the forms of the ID that were fetched (see `idTypesOf`). 0 stands for all. */
  readonly missingIdTypes: number
  /** The stamps under which the store held it, or held what it was derived from, if the store says. See `StampedEntry`. */
  readonly stamps?: readonly (readonly [subject: string, stamp: string])[] | undefined
}

/** An ID has one entry, or a Map of them by variant. */
type Slot = Entry | Map<string, Entry>

/** One loader's entries. */
export class Table {
  ids = new KeyMap<Slot>()
  /** Set while some entries that are still in `ids` may have been dropped through a dependency. */
  condemned: Condemned | undefined = undefined
  entries = 0
  bytes = 0
  /** Names the memo that read it last. Reset whenever an entry is replaced or leaves. */
  mark = 0
  private marks = 0
  /** The entries again, in no order. V8 cannot go through `ids` without first copying all its keys. */
  private list: Entry[] = []

  constructor(readonly loader: string) {}

  /** Wraps before it outgrows V8's small integers. 0 is no memo's mark. */
  newMark(): number {
    this.marks = (this.marks % 0x3fffffff) + 1
    return this.marks
  }

  find(key: string, variant: string): Entry | undefined {
    const slot = this.ids.get(key)
    // The usual case goes first and without `instanceof`, which shows in the time of a hit.
    if (slot === undefined) return undefined
    if ((slot as Entry).variant === variant && this.condemned === undefined) return slot as Entry
    const entry = slot instanceof Map ? slot.get(variant) : slot
    return entry?.variant === variant && this.isSpared(entry) ? entry : undefined
  }

  /** The key of a text ID, if an entry shows that the text needs no escaping. */
  literalKey(text: string): string | undefined {
    const slot = this.ids.get(text) as Partial<Entry> | undefined
    return slot?.isLiteral ? slot.key : undefined
  }

  /** The entry, unless it has expired. */
  fresh(key: string, variant: string, now: number): Entry | undefined {
    const entry = this.find(key, variant)
    // `refreshAt` is never later, and a hit has it in the processor's cache already.
    return entry !== undefined && (now < entry.refreshAt || now < entry.freshUntil) ? entry : undefined
  }

  attach(entry: Entry): void {
    const slot = this.ids.get(entry.key)
    if (slot === undefined) this.ids.set(entry.key, entry)
    else if (slot instanceof Entry) {
      this.ids.set(entry.key, new Map<string, Entry>().set(slot.variant, slot).set(entry.variant, entry))
    } else slot.set(entry.variant, entry)
    entry.place = this.list.push(entry) - 1
    this.entries++
    this.bytes += entry.bytes
  }

  detach(entry: Entry): void {
    this.hide(entry)
    if (this.list[entry.place] === entry) {
      const last = this.list.pop() as Entry
      if (last !== entry) this.list[entry.place] = last
      last.place = entry.place
    }
    this.entries--
    this.bytes -= entry.bytes
  }

  /** Puts an entry out of reach. It may have lost its place to a newer one already. */
  hide(entry: Entry): void {
    const slot = this.ids.get(entry.key)
    if (slot === entry) this.ids.delete(entry.key)
    else if (slot instanceof Map && slot.get(entry.variant) === entry) {
      slot.delete(entry.variant)
      if (slot.size === 0) this.ids.delete(entry.key)
    }
    this.mark = 0
  }

  /** Puts all entries out of reach, and returns them. */
  hideAll(): Entry[] {
    const { list } = this
    this.list = []
    this.ids = new KeyMap()
    this.mark = 0
    return list
  }

  private isSpared(entry: Entry): boolean {
    if (this.condemned?.isEmpty) this.condemned = undefined
    if (!this.condemned?.includes(entry)) return true
    this.hide(entry)
    return false
  }
}

export class Entry implements Cached {
  // What a hit touches comes first, to share a cache line.
  readonly variant: string
  readonly value: unknown
  readonly refreshAt: number = 0
  readonly asOf: number = 0
  readonly missingIdTypes: number = 0
  /** Reads since it was last considered for eviction, up to 3. */
  uses = 0
  /** For the memo of the last request that read it. */
  mark = 0
  /** True if the key is also the text of its ID, because nothing in it was escaped. */
  readonly isLiteral: boolean
  readonly key: string
  readonly table: Table
  readonly freshUntil: number = 0
  readonly keepUntil: number = 0
  readonly dependencies: readonly string[]
  readonly stamps: Cached['stamps']
  readonly bytes: number = 0
  /** Its index in its table's list. */
  place = 0
  /** See `Condemned.count`. */
  checkedAt = 0
  /** Undefined once the entry has been removed. */
  queue: Queue | undefined
  older: Entry | undefined
  newer: Entry | undefined

  constructor(table: Table, key: string, variant: string, cached: Cached, bytes: number) {
    this.table = table
    this.key = key
    this.isLiteral = !/[%~]/.test(key)
    this.variant = variant
    this.bytes = bytes
    this.value = cached.value
    this.missingIdTypes = cached.missingIdTypes
    // V8 keeps whole numbers inside the object, and boxes each fraction.
    this.refreshAt = Math.floor(cached.refreshAt)
    this.freshUntil = Math.floor(cached.freshUntil)
    this.keepUntil = Math.floor(cached.keepUntil)
    this.asOf = Math.floor(cached.asOf)
    this.dependencies = cached.dependencies
    this.stamps = cached.stamps
  }

  /** Counts a read, which is all that a hit does for eviction. */
  use(): void {
    if (this.uses < 3) this.uses++
  }
}

/** Entries in order of arrival. */
export class Queue {
  oldest: Entry | undefined
  entries = 0
  bytes = 0
  private newest: Entry | undefined
  private hand: Entry | undefined

  push(entry: Entry): void {
    entry.queue = this
    entry.older = this.newest
    if (this.newest) this.newest.newer = entry
    else this.oldest = entry
    this.newest = entry
    this.entries++
    this.bytes += entry.bytes
  }

  unlink(entry: Entry): void {
    if (this.hand === entry) this.hand = entry.newer
    if (entry.older) entry.older.newer = entry.newer
    else this.oldest = entry.newer
    if (entry.newer) entry.newer.older = entry.older
    else this.newest = entry.older
    entry.queue = entry.older = entry.newer = undefined
    this.entries--
    this.bytes -= entry.bytes
  }

  /** The next entry of an endless round of the queue. */
  visit(): Entry | undefined {
    const entry = this.hand ?? this.oldest
    this.hand = entry?.newer
    return entry
  }
}
