import { LRUCache } from 'lru-cache'
import { obtain } from '../../collections.js'
import { checkClock, count, optional, options } from '../../definition/check.js'
import { EVERYTHING, idSubject } from '../../ids/subjects.js'
import { type Clock, nextTurn, systemClock } from '../../time.js'
import { noteStep } from '../client/steps.js'
import type { Holder, PushPage, PushRecord } from '../permits.js'
import type {
  LeasedSlot,
  LogPage,
  LogRecord,
  Store,
  StoreFill,
  StoreRead,
  StoreSlot,
  StoreWrite,
} from '../store.js'
import { weighName, weighWrite } from '../weight.js'
import { LARGE_CALL, paced } from './paced.js'
import { EmbeddedPermits, type PermitList } from './permits.js'

export interface EmbeddedStoreOptions {
  /** The most bytes of entries and stamps; the least recently used go first. Default 64 MiB. */
  maxBytes?: number
  /** How many invalidations the log keeps for caches that are behind. Default 1,000. */
  logLength?: number
  /** Default: real time. */
  clock?: Clock
}

const checkOptions = options({
  maxBytes: optional(count, 64 * 1024 * 1024),
  logLength: optional(count, 1000),
  clock: optional(checkClock, systemClock),
})

/** A store inside this process. Caches that are given the same one behave like servers on one Redis. */
export function embeddedStore(given?: EmbeddedStoreOptions): Store {
  const { maxBytes, logLength, clock } = checkOptions(given, { path: 'embeddedStore options' })
  return new EmbeddedStore(maxBytes, logLength, clock)
}

interface Item {
  /** For a stamp, its token. For an entry, the tokens of its ID, loader and namespace. */
  stamp: string
  keepUntil: number
  permits?: PermitList
  lease?: { serial: number; until: number }
  stored?: Pick<StoreFill, 'dependencies'> & { serial: number; data: Buffer; at: number; freshUntil: number }
}

interface Log {
  first: number
  readonly records: LogRecord[]
  readonly permits: EmbeddedPermits
}

const ITEM_BYTES = 400
/** A page of the log ends once it has this many subjects. The reader applies a page without a pause. */
const PAGE_SUBJECTS = 5000

class EmbeddedStore implements Store {
  private serial = 0
  private readonly items: LRUCache<string, Item>
  private readonly logs = new Map<string, Log>()
  // Not among the items, which can be evicted.
  private readonly locks = new Map<string, { owner: string; until: number }>()
  private sweepLocksAt = 0

  constructor(
    maxBytes: number,
    private readonly logLength: number,
    private readonly clock: Clock,
  ) {
    this.items = new LRUCache({
      maxSize: maxBytes,
      sizeCalculation: ({ stored }, key) =>
        ITEM_BYTES + key.length + (stored ? stored.data.length + 100 * stored.dependencies.length : 0),
    })
  }

  async catchUp(namespace: string, cursor: unknown, holder?: Holder): Promise<PushPage> {
    const page = this.page(namespace, cursor)
    if (page.status === 'partial') await nextTurn()
    else if (holder) {
      const list = this.permitList(namespace, true) as PermitList
      return { ...page, permit: this.log(namespace).permits.grant(list, holder.name) }
    }
    return page
  }

  private page(namespace: string, cursor: unknown): LogPage {
    const { first, records } = this.log(namespace)
    const end = first + records.length
    if (typeof cursor !== 'number' || cursor < first) return { cursor: end, status: 'gap', records: [] }
    let next = cursor
    for (let room = PAGE_SUBJECTS; next < end && room > 0; next++) {
      room -= (records[next - first] as LogRecord).subjects.length
    }
    const page = records.slice(cursor - first, next - first)
    if (next >= end) return { cursor: end, status: 'complete', records: page }
    return { cursor: next, status: 'partial', records: page }
  }

  async invalidate(namespace: string, record: PushRecord): Promise<void> {
    for (const subject of record.subjects) this.items.delete(`${namespace} ${subject}`)
    const log = this.log(namespace)
    if (log.records.push({ origin: record.origin, subjects: record.subjects }) > this.logLength) {
      log.records.shift()
      log.first++
    }
    const list = this.permitList(namespace, record.waitsForUnlisted === true)
    const waited = list && log.permits.waitFor(record, log.first + log.records.length, list)
    log.permits.wakeFollowers()
    if (record.subjects.length >= LARGE_CALL) await nextTurn()
    return waited as Promise<void> | undefined
  }

  async read(namespace: string, _cursor: unknown, reads: readonly StoreRead[]): Promise<StoreSlot[][]> {
    const slots = await paced(
      reads.flatMap((read) => read.ids.map((id) => ({ read, id }))),
      ({ read, id }, spend) => this.readOne(namespace, read, id, spend),
      () => noteStep(reads),
    )
    return reads.map((read) => slots.splice(0, read.ids.length))
  }

  stamp(namespace: string, subjects: readonly string[], hold: number): Promise<string[]> {
    return paced(subjects, (subject, spend) => {
      spend(weighName(subject))
      return this.stampOf(namespace, subject, hold)
    })
  }

  write(namespace: string, writes: readonly StoreWrite[]): Promise<boolean[]> {
    return paced(writes, (write, spend) => {
      spend(weighWrite(write))
      return this.writeOne(namespace, write)
    })
  }

  async lock(namespace: string, name: string, owner: string, ttl: number): Promise<boolean> {
    const now = this.clock.now()
    if (this.locks.size >= this.sweepLocksAt) {
      for (const [key, lock] of this.locks) if (lock.until <= now) this.locks.delete(key)
      this.sweepLocksAt = 2 * this.locks.size + 16
    }
    const held = this.locks.get(`${namespace} ${name}`)
    if (held && held.until > now) return held.owner === owner
    this.locks.set(`${namespace} ${name}`, { owner, until: now + ttl })
    return true
  }

  async unlock(namespace: string, name: string, owner: string): Promise<boolean> {
    const held = this.locks.get(`${namespace} ${name}`)
    if (held?.owner !== owner) return false
    this.locks.delete(`${namespace} ${name}`)
    return held.until > this.clock.now()
  }

  private readOne(
    namespace: string,
    { loader, variant, claim }: StoreRead,
    id: string,
    spend: (work: number) => void,
  ): LeasedSlot {
    const now = this.clock.now()
    const key = `${namespace} ${idSubject(loader, id)} ${variant}`
    let item = this.live(key)
    spend(weighName(id) + (item?.stored?.dependencies.length ?? 0) / 4)
    const changed = item?.stored?.dependencies.some(([on, stamp]) => this.stampOf(namespace, on) !== stamp)
    if (changed || item?.stamp !== this.stampsOf(namespace, loader, id)) item = undefined

    const stored = item?.stored
    const entry = stored && {
      data: stored.data,
      age: now - stored.at,
      freshFor: stored.freshUntil - now,
      dependencies: stored.dependencies.map(([subject]) => subject),
    }
    if (!claim || (entry && entry.freshFor > 0 && entry.age < claim.maxAge)) return { entry }

    const stamp = this.stampsOf(namespace, loader, id, claim.hold)
    const seen = `${stamp} ${stored?.serial ?? 0}`
    if (item?.lease && item.lease.until > now)
      return { entry, ticket: `${seen} 0`, busy: true, lease: item.lease.serial }
    const lease = { serial: ++this.serial, until: now + claim.lease }
    this.items.set(key, { stamp, lease, stored, keepUntil: item && stored ? item.keepUntil : lease.until })
    return { entry, ticket: `${seen} ${lease.serial}` }
  }

  private writeOne(namespace: string, { loader, variant, id, ticket, fill }: StoreWrite): boolean {
    const key = `${namespace} ${idSubject(loader, id)} ${variant}`
    const [stamp, seen, lease] = ticket.split(' ')
    if (stamp !== this.stampsOf(namespace, loader, id)) return false
    const found = this.live(key)
    const item = found?.stamp === stamp ? found : undefined
    if (item?.lease?.serial === Number(lease)) {
      item.lease = undefined
      if (!item.stored) this.items.delete(key)
    }
    if (!fill || (item?.stored && item.stored.serial !== Number(seen) && !fill.overwrite)) return false

    const at = this.clock.now()
    const { dependencies, freshFor, keepFor } = fill
    // Not from Node's shared pool, where a small entry would keep a whole slab alive.
    const data = Buffer.alloc(Buffer.byteLength(fill.data), fill.data)
    const stored = { serial: ++this.serial, data, at, freshUntil: at + freshFor, dependencies }
    this.items.set(key, {
      stamp: this.stampsOf(namespace, loader, id, keepFor),
      stored,
      keepUntil: at + keepFor,
    })
    return true
  }

  private stampsOf(namespace: string, loader: string, id: string, hold?: number): string {
    const subjects = [EVERYTHING, loader, idSubject(loader, id)]
    return subjects.map((subject) => this.stampOf(namespace, subject, hold)).join('/')
  }

  /** With `hold`, creates the stamp or extends its life. Without, a stamp that is gone reads as `''`. */
  private stampOf(namespace: string, subject: string, hold?: number): string {
    const key = `${namespace} ${subject}`
    const item = this.live(key)
    if (hold === undefined) return item?.stamp ?? ''
    const stamp = item?.stamp ?? String(++this.serial)
    this.items.set(key, { stamp, keepUntil: Math.max(item?.keepUntil ?? -Infinity, this.clock.now() + hold) })
    return stamp
  }

  private live(key: string): Item | undefined {
    const item = this.items.get(key)
    if (!item || item.keepUntil > this.clock.now()) return item
    this.items.delete(key)
    return undefined
  }

  private permitList(namespace: string, creates: boolean): PermitList | undefined {
    const key = `${namespace} !permits`
    const found = this.live(key)?.permits
    if (found || !creates) return found
    const permits = { since: this.clock.now(), until: new Map() }
    this.items.set(key, { stamp: '', keepUntil: Infinity, permits })
    return permits
  }

  private log(namespace: string): Log {
    return obtain(this.logs, namespace, () => {
      const permits = new EmbeddedPermits(this.clock, (cursor) => this.page(namespace, cursor))
      return { first: 0, records: [], permits }
    })
  }
}
