import { concat, keepIn, obtain } from '../../collections.js'
import { FreshloaderError, messageOf } from '../../errors.js'
import { escapeText } from '../../ids/keys.js'
import type { Observers } from '../../observe/observers.js'
import type { Holder, PushPage, PushRecord, Waited } from '../permits.js'
import { MAX_CALL_SIZE, type Store, type StoreRead, type StoreSlot, type StoreWrite } from '../store.js'
import { byWeight, totalWeight, weighName, weighWrite } from '../weight.js'
import { inTurns } from './in-turns.js'
import { mergePerTick } from './merge.js'

interface StampRequest {
  readonly subjects: readonly string[]
  readonly hold: number
}

/** One cache's way to its store. It merges and splits calls, and reports each failure once, as STORE_FAILED. */
export class StoreClient {
  /** Set only by the log reader, together with applying the records before it. */
  cursor: unknown
  private readonly namespace: string
  private warning: string | undefined
  private readonly reading = new Set<Promise<unknown>>()
  private readonly stampers = new Map<number, (request: StampRequest) => Promise<Map<string, string>>>()

  constructor(
    private readonly store: Store,
    namespace: string,
    private readonly observers: Observers,
  ) {
    this.namespace = escapeText(namespace)
  }

  /** With a holder, it also asks for a permit. */
  async catchUp(from: unknown, holder?: Holder): Promise<PushPage> {
    const args = (holder ? [this.namespace, from, holder] : [this.namespace, from]) as [string, unknown]
    const page = await this.attempt('read the log', () => this.store.catchUp(...args))
    if (page.warning !== undefined && page.warning !== this.warning) {
      this.warning = page.warning
      this.observers.reportOnce(new FreshloaderError('STORE_FAILED', page.warning))
    }
    return page
  }

  /** A failure is not reported here: the outbox has more to say about it. */
  async invalidate(record: PushRecord): Promise<void> {
    for (const subjects of byWeight(record.subjects, weighName)) {
      const waited = (await this.store.invalidate(this.namespace, { ...record, subjects })) as
        | Waited
        | undefined
      if (waited?.duration !== undefined) this.observers.emit({ type: 'permit-wait', ...waited })
    }
  }

  read(read: StoreRead): Promise<StoreSlot[]> {
    const parts = byWeight(read.ids, weighName)
    return keepIn(
      this.reading,
      parts.length <= 1 ? this.readPart(read) : this.readInTurns(parts.map((ids) => ({ ...read, ids }))),
    )
  }

  /** Waits for the reads that have begun. Gives false as soon as one of them fails. */
  readsUnderWay(): Promise<boolean> {
    return Promise.all(this.reading).then(
      () => true,
      () => false,
    )
  }

  async stamp(subjects: readonly string[], hold: number): Promise<Map<string, string>> {
    // A merged call takes the longest hold, so only holds within a factor of two share one.
    const stampPart = obtain(this.stampers, Math.ceil(Math.log2(hold)), () => this.newStamper())
    const stamps = new Map<string, string>()
    await inTurns(byWeight(subjects, weighName), async (part) => {
      const taken = await stampPart({ subjects: part, hold })
      for (const subject of part) stamps.set(subject, taken.get(subject) as string)
    })
    return stamps
  }

  async write(writes: readonly StoreWrite[]): Promise<boolean[]> {
    return concat(await inTurns(byWeight(writes, weighWrite), this.writePart))
  }

  lock(name: string, owner: string, ttl: number): Promise<boolean> {
    return this.attempt('take a lock', () => this.store.lock(this.namespace, escapeText(name), owner, ttl))
  }

  unlock(name: string, owner: string): Promise<boolean> {
    return this.attempt('release a lock', () => this.store.unlock(this.namespace, escapeText(name), owner))
  }

  /** If a part fails, the caller gets no tickets, so the leases that the other parts took are given back here. */
  private async readInTurns(parts: readonly StoreRead[]): Promise<StoreSlot[]> {
    const sent: Promise<StoreSlot[]>[] = []
    const send = (part: StoreRead): Promise<StoreSlot[]> => {
      const answer = this.readPart(part)
      sent.push(answer)
      return answer
    }
    try {
      return concat(await inTurns(parts, send))
    } catch (thrown) {
      // A failure to give them back has been reported, and they run out by themselves.
      this.release(parts, sent).catch(() => {})
      throw thrown
    }
  }

  private async release(parts: readonly StoreRead[], sent: readonly Promise<StoreSlot[]>[]): Promise<void> {
    for (const [index, answer] of sent.entries()) {
      const { loader, variant, ids } = parts[index] as StoreRead
      const slots = await answer.catch(() => [])
      await this.write(
        slots.flatMap(({ ticket, busy }, at) =>
          ticket && !busy ? [{ loader, variant, id: ids[at] as string, ticket }] : [],
        ),
      )
    }
  }

  private newStamper(): (request: StampRequest) => Promise<Map<string, string>> {
    return mergePerTick(
      MAX_CALL_SIZE,
      (request) => totalWeight(request.subjects, weighName),
      async (requests) => {
        const subjects = [...new Set(concat(requests.map((request) => request.subjects)))]
        const hold = requests.reduce((longest, request) => Math.max(longest, request.hold), 0)
        const stamps = await this.attempt('take stamps', () =>
          this.store.stamp(this.namespace, subjects, hold),
        )
        const taken = new Map(subjects.map((subject, index) => [subject, stamps[index] as string]))
        return requests.map(() => taken)
      },
    )
  }

  private readonly readPart = mergePerTick<StoreRead, StoreSlot[]>(
    MAX_CALL_SIZE,
    // Setting up for another variant costs about as much as an ID.
    (read) => totalWeight(read.ids, weighName) + (read.variant === '' ? 0 : 1),
    (reads) =>
      this.attempt('read entries', async () => {
        const slots = await this.store.read(this.namespace, this.cursor, reads)
        // An ID without a slot would wait for ever.
        if (reads.every((read, index) => slots[index]?.length === read.ids.length)) return slots
        throw new Error('it did not return one slot for each ID. Check it with freshloader/conformance')
      }),
  )

  private readonly writePart = mergePerTick<readonly StoreWrite[], boolean[]>(
    MAX_CALL_SIZE,
    (part) => totalWeight(part, weighWrite),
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
      this.observers.report(error)
      throw error
    }
  }
}
