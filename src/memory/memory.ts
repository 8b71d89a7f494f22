import { obtain } from '../collections.js'
import { ownText } from '../ids/keys.js'
import { EVERYTHING, isWide, keyIn, widen } from '../ids/subjects.js'
import type { Observers } from '../observe/observers.js'
import { systemClock } from '../time.js'
import { Condemned } from './condemned.js'
import { type Cached, Entry, type Queue, Table } from './entry.js'
import { type Budget, Partition } from './partition.js'

// What an entry, and each of its dependencies, costs in heap beyond the value and the text of keys.
const ENTRY_BYTES = 270
const DEPENDENCY_BYTES = 130

/** More than one for each new entry, so that tidying outpaces growth. */
const TIDY_STEPS = 2
/** How many entries and dependencies are freed in one go, and the pause before the next. */
const SLICE = 4000
const PAUSE_MS = 4

const GUEST_SHARE = 0.25

/** Where an entry goes. */
export interface Address {
  readonly table: Table
  readonly partition: Partition
  readonly key: string
  readonly variant: string
}

/** The bounded in-process level. */
export class Memory {
  /** The main budget is under `undefined`. */
  readonly partitions = new Map<unknown, Partition>()
  private readonly tables = new Map<string, Table>()
  private readonly dependents = new Map<string, Entry | Set<Entry>>()
  /** Entries that no read can reach any more. Freeing them later keeps invalidation at a constant cost. */
  private readonly dropped: Iterator<Entry>[] = []
  private readonly condemned = new Condemned()
  /** What is left of the current slice. Once it is spent, drops only put entries out of reach. */
  private allowance = SLICE
  private guestRoom: Partition | undefined
  private cancelSlice: (() => void) | undefined

  constructor(
    budgets: ReadonlyMap<string | undefined, Budget>,
    private readonly observers: Observers,
  ) {
    for (const [name, budget] of budgets) this.partitions.set(name, new Partition(budget))
  }

  table(subject: string, loader: string): Table {
    return obtain(this.tables, subject, () => new Table(loader))
  }

  /** For entries that are worth less than any row in use. They share the main budget, and take a quarter of it at most. */
  guests(): Partition {
    const { maxEntries, maxBytes } = (this.partitions.get(undefined) as Partition).budget
    this.guestRoom ??= new Partition({
      maxEntries: Math.ceil(maxEntries * GUEST_SHARE),
      maxBytes: maxBytes * GUEST_SHARE,
    })
    return this.guestRoom
  }

  /** Replaces what is at the address. A value that has expired or cannot fit only removes its predecessor. */
  put(address: Address, cached: Cached, valueBytes: number, now: number): void {
    const { table, partition, key, variant } = address
    const previous = table.find(key, variant)
    const standing = previous?.queue
    if (previous) this.remove(previous)

    let bytes = ENTRY_BYTES + key.length + valueBytes
    for (const subject of cached.dependencies) bytes += DEPENDENCY_BYTES + subject.length
    bytes += DEPENDENCY_BYTES * (cached.stamps?.length ?? 0)
    if (cached.keepUntil <= now || bytes > partition.budget.maxBytes) return

    this.expire(partition.probation, TIDY_STEPS, now)
    this.expire(partition.main, TIDY_STEPS, now)
    this.free(TIDY_STEPS)
    // Dropped entries make room first, but they may all be in other partitions.
    for (let tries = SLICE; partition.lacksRoomFor(bytes); tries--) {
      if (tries <= 0 || !this.free(1)) this.evict(partition.victim())
    }
    if (this.guestRoom && !this.shareRoom(partition, this.guestRoom, bytes)) return

    const entry = new Entry(table, ownText(key), variant, cached, bytes)
    entry.uses = previous?.uses ?? 0
    entry.checkedAt = this.condemned.count
    table.attach(entry)
    partition.admit(entry, standing)
    for (const subject of entry.dependencies) this.addDependent(subject, entry)
  }

  /** Drops the entries of a subject, and those that depend on it. */
  drop(subject: string): void {
    if (subject === EVERYTHING) {
      for (const table of this.tables.values()) this.dropTable(table)
      return
    }
    const table = this.tables.get(widen(subject))
    if (table && isWide(subject)) this.dropTable(table)
    else if (table) this.dropId(table, keyIn(subject))
    this.dropDependents(subject)
  }

  /** Frees all that is dropped or expired. Takes time in proportion to the number of entries. */
  tidy(now: number): void {
    this.free(Infinity)
    this.cancelSlice?.()
    this.cancelSlice = undefined
    for (const { probation, main } of [...this.partitions.values(), this.guestRoom ?? []].flat()) {
      this.expire(probation, probation.entries, now)
      this.expire(main, main.entries, now)
    }
  }

  /** Keeps rows and guests within the main budget together. Each first pushes out the other's unused entries. */
  private shareRoom(partition: Partition, guests: Partition, bytes: number): boolean {
    const rows = this.partitions.get(undefined) as Partition
    if (partition !== rows && partition !== guests) return true
    const other = partition === rows ? guests : rows
    while (rows.lacksRoomFor(bytes, guests)) {
      if (this.free(1)) continue
      const own = partition.entries > 0 ? partition : guests
      const victim = other.unusedEntry() ?? (own.entries > 0 ? own.victim() : undefined)
      if (!victim) return false
      this.evict(victim)
    }
    return true
  }

  private dropId(table: Table, key: string): void {
    const slot = table.ids.get(key)
    if (slot instanceof Entry) this.dropEntry(slot)
    else if (slot) {
      table.ids.delete(key)
      table.mark = 0
      this.freeLater(slot.values())
    }
  }

  private dropTable(table: Table): void {
    if (table.entries > 0) this.freeLater(emptying(table.hideAll()))
  }

  private dropEntry(entry: Entry): void {
    if (this.allowance > 0) this.spendOn(entry)
    else {
      entry.table.hide(entry)
      this.freeLater([entry].values())
    }
  }

  private dropDependents(subject: string): void {
    const dependents = this.dependents.get(subject)
    if (!dependents) return
    this.dependents.delete(subject)
    if (dependents instanceof Entry) {
      this.dropEntry(dependents)
      return
    }
    for (const entry of dependents) {
      if (this.allowance <= 0) break
      dependents.delete(entry)
      this.spendOn(entry)
    }
    if (dependents.size === 0) return
    this.freeLater(this.condemned.add(subject, dependents))
    // They can be in any table.
    for (const table of this.tables.values()) {
      table.condemned = this.condemned
      table.mark = 0
    }
  }

  private freeLater(entries: Iterator<Entry>): void {
    this.dropped.push(entries)
    // Not on the cache's clock: no answer depends on when this runs.
    this.cancelSlice ??= systemClock.schedule(this.freeSlice, PAUSE_MS, 'background')
  }

  private readonly freeSlice = (): void => {
    this.allowance = SLICE
    while (this.allowance > 0 && this.free(1));
    this.cancelSlice =
      this.dropped.length > 0 ? systemClock.schedule(this.freeSlice, PAUSE_MS, 'background') : undefined
  }

  /** Takes up to `steps` of the dropped entries, of which some may be gone already. Returns whether any were waiting. */
  private free(steps: number): boolean {
    if (this.dropped.length === 0) return false
    for (let step = 0; step < steps && this.dropped.length > 0; ) {
      const next = (this.dropped.at(-1) as Iterator<Entry>).next()
      if (next.done) this.dropped.pop()
      else {
        this.spendOn(next.value)
        step++
      }
    }
    return true
  }

  private spendOn(entry: Entry): void {
    this.allowance -= entry.queue ? 1 + entry.dependencies.length : 1
    this.remove(entry)
  }

  private expire(queue: Queue, steps: number, now: number): void {
    for (let step = 0; step < steps; step++) {
      const entry = queue.visit()
      if (!entry) return
      if (entry.keepUntil <= now) this.remove(entry)
    }
  }

  private evict(entry: Entry): void {
    this.remove(entry)
    this.observers.emit({ type: 'evict', loader: entry.table.loader, count: 1 })
  }

  private remove(entry: Entry): void {
    if (!entry.queue) return
    entry.queue.unlink(entry)
    entry.table.detach(entry)
    for (const subject of entry.dependencies) {
      const dependents = this.dependents.get(subject)
      if (dependents instanceof Set) dependents.delete(entry)
      if (dependents === entry || (dependents instanceof Set && dependents.size === 0)) {
        this.dependents.delete(subject)
      }
    }
  }

  private addDependent(subject: string, entry: Entry): void {
    const dependents = this.dependents.get(subject)
    if (dependents instanceof Set) dependents.add(entry)
    else this.dependents.set(subject, dependents ? new Set([dependents, entry]) : entry)
  }
}

/** Lets go of each entry as it gives it out. */
function* emptying(entries: Entry[]): Iterator<Entry> {
  while (entries.length > 0) yield entries.pop() as Entry
}
