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
import { entryKey, stampKey, stampPrefix } from './keys.js'
import { type Cursor, generationOf } from './log.js'

interface Entry extends StoredEntry {
  /** The dependencies' stamps, as they were when the entry was written. */
  readonly stamps: readonly string[]
}

interface Slot extends StoreSlot {
  readonly entry?: Entry
}

const NEWLINE = 0x0a
const NO_TICKET = 0
const BUSY = 2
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
    const replies = await this.connection.runAll(groups.map((group) => writeInvocation(namespace, group)))
    const flags = replies.join('')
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
    const { isCluster, keyPrefix } = this.connection
    const prefix = isCluster ? '' : keyPrefix + stampPrefix(namespace)
    const replies = await this.connection.runAll(
      groups.map((reads) => readInvocation(namespace, cursor, reads, prefix)),
    )
    return groups.map((reads, index) => parseReply(replies[index] as Buffer, cursor, reads))
  }
}

function readInvocation(
  namespace: string,
  cursor: Cursor,
  reads: readonly StoreRead[],
  prefix: string,
): Invocation {
  const keys: string[] = []
  const args = [nonce(), prefix]
  for (const { loader, variant, ids, claim } of reads) {
    for (const id of ids) {
      const stamp = stampKey(namespace, idSubject(loader, id))
      keys.push(stamp, entryKey(stamp, variant))
    }
    args.push(String(ids.length), generationOf(cursor, loader))
    if (claim) args.push(String(Math.min(claim.maxAge, FOREVER)), whole(claim.lease), whole(claim.hold))
    else args.push('0', '0', '0')
  }
  return { script: READ, keys, args }
}

function parseReply(reply: Buffer, cursor: Cursor, reads: readonly StoreRead[]): Slot[][] {
  const view = new DataView(reply.buffer, reply.byteOffset, reply.length)
  const now = view.getFloat64(0)
  let offset = 8
  return reads.map(({ loader, ids, claim }) =>
    ids.map((): Slot => {
      const status = reply[offset]
      const stamp = offset + 5
      const start = status === NO_TICKET ? stamp : stamp + TOKEN_BYTES
      offset = start + view.getUint32(offset + 1)
      const entry = offset > start ? parseEntry(reply, view, start, offset, now) : undefined
      if (status === NO_TICKET) return { entry }

      const stamps = reply.toString('latin1', stamp, start) + generationOf(cursor, loader)
      const seen = entry ? view.getFloat64(start + 32) : 0
      const lease = status === BUSY ? 0 : now + Number(whole(claim?.lease ?? 0)) * 1000
      return { entry, ticket: `${stamps} ${seen} ${lease}`, busy: status === BUSY }
    }),
  )
}

/** An entry without the end of its dependency line gets empty data, which its reader reports as corrupt. */
function parseEntry(reply: Buffer, view: DataView, start: number, end: number, now: number): Entry {
  const line = start + HEADER_BYTES
  const found = reply[line] === NEWLINE ? line : reply.indexOf(NEWLINE, line)
  const stop = found < 0 || found >= end ? end : found
  const items = stop === line || stop === end ? NONE : reply.toString('latin1', line, stop).split(' ')
  return {
    data: reply.subarray(stop + 1, end),
    freshFor: (view.getFloat64(start + 24) - now) / 1000,
    age: (now - view.getFloat64(start + 32)) / 1000,
    dependencies: items === NONE ? NONE : items.map((item) => item.slice(TOKEN_BYTES)),
    stamps: items === NONE ? NONE : items.map((item) => item.slice(0, TOKEN_BYTES)),
  }
}

function writeInvocation(namespace: string, writes: readonly StoreWrite[]): Invocation {
  const keys: string[] = []
  const args: (string | Buffer)[] = [nonce()]
  for (const { loader, variant, id, ticket, fill } of writes) {
    const stamp = stampKey(namespace, idSubject(loader, id))
    keys.push(stamp, entryKey(stamp, variant))
    if (!fill) args.push(`${ticket} 0 0 0`, '')
    else
      args.push(`${ticket} ${whole(fill.freshFor)} ${whole(fill.keepFor)} ${+fill.overwrite}`, bodyOf(fill))
  }
  return { script: WRITE, keys, args }
}

function bodyOf({ dependencies, data }: StoreFill): string | Buffer {
  const line = `${dependencies.map(([subject, stamp]) => stamp + subject).join(' ')}\n`
  return typeof data === 'string' ? line + data : Buffer.concat([Buffer.from(line), data])
}
