import { chunks, NONE } from '../../collections.js'
import { idSubject } from '../../values/subjects.js'
import {
  MAX_CALL_SIZE,
  type StoredEntry,
  type StoreFill,
  type StoreRead,
  type StoreSlot,
  type StoreWrite,
} from '../store.js'
import { type Connection, type Invocation, nonce } from './connection.js'
import { HEADER_BYTES, READ, STAMP, TOKEN_BYTES, WRITE } from './entry-scripts.js'
import { entryEnding, stampKey, stampPrefix } from './keys.js'
import { type Cursor, generationOf } from './log.js'

interface Entry extends StoredEntry {
  /** The dependencies' stamps, as they were when the entry was written. */
  readonly stamps: readonly string[]
}

interface Slot extends StoreSlot {
  readonly entry?: Entry
}

const NEWLINE = 0x0a
const FRESH_UNTIL = 2 * TOKEN_BYTES
const STORED_AT = FRESH_UNTIL + 8
/** An index, the busy flag and a stamp. */
const TICKET_BYTES = 5 + TOKEN_BYTES
const FOREVER = 2 ** 40

/** Milliseconds as Redis takes them: whole, positive and without an exponent. */
export const whole = (ms: number): string => String(Math.min(Math.max(1, Math.ceil(ms)), FOREVER))

/** Entries, their stamps and their leases. */
export class RedisEntries {
  constructor(private readonly connection: Connection) {}

  async read(namespace: string, cursor: Cursor, reads: readonly StoreRead[]): Promise<StoreSlot[][]> {
    if (!this.connection.isCluster) return (await this.readGroups(namespace, cursor, [reads]))[0] as Slot[][]
    const singles = reads.flatMap((read) => read.ids.map((id) => ({ ...read, ids: [id] })))
    const slots = await this.readAcrossSlots(namespace, cursor, singles)
    return reads.map((read) => slots.splice(0, read.ids.length))
  }

  /** A `hold` of 0 only looks. */
  async stamp(namespace: string, subjects: readonly string[], hold: number): Promise<string[]> {
    const groups = this.connection.bySlot(subjects, String).flatMap((group) => chunks(group, MAX_CALL_SIZE))
    const replies = await this.connection.runAll(
      groups.map((group) => ({
        script: STAMP,
        keys: group.map((subject) => stampKey(namespace, subject)),
        args: [nonce(), hold === 0 ? '0' : whole(hold)],
      })),
    )
    const stamps = replies.flat().map(String)
    const bySubject = new Map(groups.flat().map((subject, index) => [subject, stamps[index]]))
    return subjects.map((subject) => bySubject.get(subject) as string)
  }

  async write(namespace: string, writes: readonly StoreWrite[]): Promise<boolean[]> {
    const groups = this.connection.bySlot(writes, (write) => idSubject(write.loader, write.id))
    const replies = await this.connection.runAll(groups.map((group) => this.toWrite(namespace, group)))
    const flags = replies.join('')
    if (groups.length === 1) return writes.map((_, index) => flags[index] === '1')
    const stored = new Set(groups.flat().filter((_, index) => flags[index] === '1'))
    return writes.map((write) => stored.has(write))
  }

  /** A script cannot see other slots, so entries with dependencies take a second round to check them. */
  private async readAcrossSlots(namespace: string, cursor: Cursor, singles: StoreRead[]): Promise<Slot[]> {
    const readEach = async (reads: StoreRead[]): Promise<Slot[]> =>
      (await this.readGroups(namespace, cursor, chunks(reads, 1))).flat(2)

    const slots = await readEach(singles)
    const subjects = [...new Set(slots.flatMap((slot) => slot.entry?.dependencies ?? NONE))]
    if (subjects.length === 0) return slots
    const stamps = await this.stamp(namespace, subjects, 0)
    const current = new Map(subjects.map((subject, index) => [subject, stamps[index]]))

    const unclaimed = new Map<number, StoreRead>()
    for (const [index, { entry, ...ticket }] of slots.entries()) {
      if (!entry?.dependencies.some((subject, at) => current.get(subject) !== entry.stamps[at])) continue
      slots[index] = ticket
      const { claim, ...read } = singles[index] as StoreRead
      if (claim && !ticket.ticket) unclaimed.set(index, { ...read, claim: { ...claim, maxAge: 0 } })
    }
    const claimed = await readEach([...unclaimed.values()])
    for (const [at, index] of [...unclaimed.keys()].entries())
      slots[index] = { ...claimed[at], entry: undefined }
    return slots
  }

  /** Runs one script for each group of reads. */
  private async readGroups(
    namespace: string,
    cursor: Cursor,
    groups: readonly (readonly StoreRead[])[],
  ): Promise<Slot[][][]> {
    const replies = await this.connection.runAll(groups.map((reads) => this.toRead(namespace, cursor, reads)))
    return groups.map((reads, index) => parseReply(replies[index] as Buffer[], cursor, reads))
  }

  private toRead(namespace: string, cursor: Cursor, reads: readonly StoreRead[]): Invocation {
    const { isCluster, keyPrefix } = this.connection
    const args = [nonce(), keyPrefix + stampPrefix(namespace), isCluster ? '0' : '1']
    for (const { loader, variant, ids, claim } of reads) {
      args.push(loader, entryEnding(variant), [...ids, ''].join(' '), generationOf(cursor, loader))
      if (claim) args.push(String(Math.min(claim.maxAge, FOREVER)), whole(claim.lease), whole(claim.hold))
      else args.push('0', '0', '0')
    }
    const entries = isCluster ? reads.flatMap((read) => read.ids.map((id) => ({ ...read, id }))) : NONE
    return { script: READ, keys: declaredKeys(namespace, entries), args }
  }

  private toWrite(namespace: string, writes: readonly StoreWrite[]): Invocation {
    const { isCluster, keyPrefix } = this.connection
    const lines = writes.map(({ loader, variant, id, ticket, fill }) => {
      const terms = fill ? `${whole(fill.freshFor)} ${whole(fill.keepFor)} ${+fill.overwrite}` : '0 0 0'
      return `${idSubject(loader, id)} ${entryEnding(variant)} ${ticket} ${terms}\n`
    })
    const bodies = writes.map(({ fill }) => (fill ? bodyOf(fill) : ''))
    const args = [nonce(), keyPrefix + stampPrefix(namespace), lines.join(''), ...bodies]
    return { script: WRITE, keys: declaredKeys(namespace, isCluster ? writes : NONE), args }
  }
}

/** A cluster needs them to route a script, and to redirect it while their slot moves. */
function declaredKeys(namespace: string, entries: readonly Omit<StoreWrite, 'ticket'>[]): string[] {
  return entries.flatMap(({ loader, variant, id }) => {
    const stamp = stampKey(namespace, idSubject(loader, id))
    return [stamp, stamp + entryEnding(variant)]
  })
}

function parseReply(reply: readonly Buffer[], cursor: Cursor, reads: readonly StoreRead[]): Slot[][] {
  const tickets = reply.at(-1) as Buffer
  const now = tickets.readDoubleBE(0)
  const text = tickets.toString('latin1')
  let offset = 8
  let index = -1
  return reads.map(({ loader, ids, claim }) => {
    const generation = generationOf(cursor, loader)
    const leasedUntil = String(now + Number(whole(claim?.lease ?? 0)) * 1000)
    return ids.map((): Slot => {
      const stored = reply[++index] as Buffer
      const entry = stored.length > 0 ? parseEntry(stored, now) : undefined
      if (offset === tickets.length || tickets.readUInt32BE(offset) !== index) return { entry }

      const busy = tickets[offset + 4] === 1
      offset += TICKET_BYTES
      const stamp = text.slice(offset - TOKEN_BYTES, offset)
      const seen = entry ? stored.readDoubleBE(STORED_AT) : 0
      return { entry, ticket: `${stamp}${generation} ${seen} ${busy ? 0 : leasedUntil}`, busy }
    })
  })
}

/** An entry without the end of its dependency line gets empty data, which its reader reports as corrupt. */
function parseEntry(stored: Buffer, now: number): Entry {
  const stop = stored[HEADER_BYTES] === NEWLINE ? HEADER_BYTES : stored.indexOf(NEWLINE, HEADER_BYTES)
  const items = stop > HEADER_BYTES ? stored.toString('latin1', HEADER_BYTES, stop).split(' ') : NONE
  return {
    data: stored.subarray(stop < 0 ? stored.length : stop + 1),
    freshFor: (stored.readDoubleBE(FRESH_UNTIL) - now) / 1000,
    age: (now - stored.readDoubleBE(STORED_AT)) / 1000,
    dependencies: items === NONE ? NONE : items.map((item) => item.slice(TOKEN_BYTES)),
    stamps: items === NONE ? NONE : items.map((item) => item.slice(0, TOKEN_BYTES)),
  }
}

function bodyOf({ dependencies, data }: StoreFill): string | Buffer {
  const line =
    dependencies.length === 0
      ? '\n'
      : `${dependencies.map(([subject, stamp]) => stamp + subject).join(' ')}\n`
  return typeof data === 'string' ? line + data : Buffer.concat([Buffer.from(line), data])
}
