import { NONE } from '../../collections.js'
import type { LeasedSlot, StampedEntry, StoreRead } from '../store.js'
import { HEADER_BYTES, TOKEN_BYTES, whole } from './lua/entries.js'
import { type Cursor, generationOf } from './records.js'

export interface Entry extends StampedEntry {
  /** The dependencies' stamps as they were when the entry was written. Empty if the script has checked them. */
  readonly stamps: readonly string[]
}

export interface Slot extends LeasedSlot {
  readonly entry?: Entry
}

/** What one run of the READ script got done. */
export interface ReadReply {
  /** For the IDs of all its reads, in order, as far as it came. */
  readonly slots: Slot[]
  /** The bytes of the entry that it stopped at for being too large, or 0. */
  readonly tooLarge: number
}

const NEWLINE = 0x0a
const FRESH_UNTIL = 2 * TOKEN_BYTES
const STORED_AT = FRESH_UNTIL + 8
/** An index, the end of another reader's lease, and a stamp. */
const TICKET_BYTES = 12 + TOKEN_BYTES

export function parseReply(
  reply: readonly Buffer[],
  cursor: Cursor,
  reads: readonly StoreRead[],
  isCluster: boolean,
): ReadReply {
  const tickets = reply.at(-1) as Buffer
  const now = tickets.readDoubleBE(0)
  const checked = tickets.readUInt32BE(8)
  const text = tickets.toString('latin1')
  const slots: Slot[] = []
  let offset = 16
  for (const { loader, ids, claim } of reads) {
    const generation = generationOf(cursor, loader)
    const leasedUntil = String(now + Number(whole(claim?.lease ?? 0)) * 1000)
    const end = Math.min(slots.length + ids.length, reply.length - 1)
    for (let index = slots.length; index < end; index++) {
      const stored = reply[index] as Buffer
      const entry = stored.length > 0 ? parseEntry(stored, now, index < checked, isCluster) : undefined
      if (offset === tickets.length || tickets.readUInt32BE(offset) !== index) {
        slots.push({ entry })
        continue
      }
      const lease = tickets.readDoubleBE(offset + 4)
      const busy = lease !== 0
      offset += TICKET_BYTES
      const stamp = text.slice(offset - TOKEN_BYTES, offset)
      const seen = entry ? stored.readDoubleBE(STORED_AT) : 0
      slots.push({ entry, ticket: `${stamp}${generation} ${seen} ${busy ? 0 : leasedUntil}`, busy, lease })
    }
  }
  return { slots, tooLarge: tickets.readUInt32BE(12) }
}

/** An entry without the end of its dependency line gets empty data, which its reader reports as corrupt. */
function parseEntry(stored: Buffer, now: number, isChecked: boolean, isCluster: boolean): Entry {
  const stop = stored[HEADER_BYTES] === NEWLINE ? HEADER_BYTES : stored.indexOf(NEWLINE, HEADER_BYTES)
  const items = stop > HEADER_BYTES ? stored.toString('latin1', HEADER_BYTES, stop).split(' ') : NONE
  return {
    data: stored.subarray(stop < 0 ? stored.length : stop + 1),
    freshFor: (stored.readDoubleBE(FRESH_UNTIL) - now) / 1000,
    age: (now - stored.readDoubleBE(STORED_AT)) / 1000,
    dependencies: items === NONE ? NONE : items.map((item) => item.slice(TOKEN_BYTES)),
    idStamp: isCluster ? stored.toString('latin1', 0, TOKEN_BYTES) : undefined,
    stamps: items === NONE || isChecked ? NONE : items.map((item) => item.slice(0, TOKEN_BYTES)),
  }
}
