import { chunks, concat } from '../collections.js'
import { FreshloaderError, messageOf } from '../errors.js'
import type { Events } from '../observe/events.js'
import { escapeText } from '../values/keys.js'
import { inTurns } from './in-turns.js'
import { mergePerTick } from './merge.js'
import {
  type LogPage,
  type LogRecord,
  MAX_CALL_SIZE,
  type Store,
  type StoreRead,
  type StoreSlot,
  type StoreWrite,
} from './store.js'

/** A write counts as one more for each 8 KB, which keeps a call at a few megabytes. */
const weighWrite = (write: StoreWrite): number => 1 + ((write.fill?.data.length ?? 0) >> 13)

/** One cache's way to its store. It merges and splits calls, and reports each failure once, as STORE_FAILED. */
export class StoreClient {
  /** Set only by the follower, together with applying the records before it. */
  cursor: unknown
  private readonly namespace: string

  constructor(
    private readonly store: Store,
    namespace: string,
    private readonly events: Events,
  ) {
    this.namespace = escapeText(namespace)
  }

  catchUp(from: unknown): Promise<LogPage> {
    return this.attempt('read the log', () => this.store.catchUp(this.namespace, from))
  }

  /** Not reported here: the outbox has more to say about it. */
  async invalidate(record: LogRecord): Promise<void> {
    await this.store.invalidate(this.namespace, record)
  }

  read(read: StoreRead): Promise<StoreSlot[]> {
    if (read.ids.length <= MAX_CALL_SIZE) return this.readPart(read)
    const parts = chunks(read.ids, MAX_CALL_SIZE)
    return inTurns(parts, (ids) => this.readPart({ ...read, ids })).then((slots) => slots.flat())
  }

  async stamp(subjects: readonly string[], hold: number): Promise<Map<string, string>> {
    const parts = await inTurns(chunks(subjects, MAX_CALL_SIZE), (part) =>
      this.attempt('take stamps', () => this.store.stamp(this.namespace, part, hold)),
    )
    const stamps = parts.flat()
    return new Map(subjects.map((subject, index) => [subject, stamps[index] as string]))
  }

  async write(writes: readonly StoreWrite[]): Promise<boolean[]> {
    const parts: StoreWrite[][] = []
    let room = 0
    for (const write of writes) {
      if (weighWrite(write) > room) {
        parts.push([])
        room = MAX_CALL_SIZE
      }
      parts.at(-1)?.push(write)
      room -= weighWrite(write)
    }
    return concat(await inTurns(parts, this.writePart))
  }

  lock(name: string, owner: string, ttl: number): Promise<boolean> {
    return this.attempt('take a lock', () => this.store.lock(this.namespace, escapeText(name), owner, ttl))
  }

  unlock(name: string, owner: string): Promise<boolean> {
    return this.attempt('release a lock', () => this.store.unlock(this.namespace, escapeText(name), owner))
  }

  private readonly readPart = mergePerTick<StoreRead, StoreSlot[]>(
    MAX_CALL_SIZE,
    (read) => read.ids.length,
    (reads) =>
      this.attempt('read entries', async () => {
        const slots = await this.store.read(this.namespace, this.cursor, reads)
        // An ID without a slot would wait for ever.
        if (reads.every((read, index) => slots[index]?.length === read.ids.length)) return slots
        throw new Error('it did not return one slot for each ID. Check it with freshloader/conformance')
      }),
  )

  private readonly writePart = mergePerTick<StoreWrite[], boolean[]>(
    MAX_CALL_SIZE,
    (part) => part.reduce((sum, write) => sum + weighWrite(write), 0),
    async (parts) => {
      const stored = await this.attempt('write entries', () =>
        this.store.write(this.namespace, concat(parts)),
      )
      let end = 0
      return parts.map((part) => {
        end += part.length
        return stored.slice(end - part.length, end)
      })
    },
  )

  private async attempt<Result>(action: string, call: () => Promise<Result>): Promise<Result> {
    try {
      return await call()
    } catch (cause) {
      const message = `The store failed to ${action}: ${messageOf(cause)}`
      const error = new FreshloaderError('STORE_FAILED', message, { cause })
      this.events.report(error)
      throw error
    }
  }
}
