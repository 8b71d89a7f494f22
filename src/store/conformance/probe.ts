import assert from 'node:assert/strict'
import { randomUUID } from 'node:crypto'
import { setTimeout } from 'node:timers/promises'
import type { LogRecord, Store, StoreFill, StoreRead, StoreSlot } from '../store.js'

/** Longer than any check takes. */
export const LONG = 600_000
export const SHORT = 50
export const CLAIM = { maxAge: Infinity, lease: LONG, hold: LONG }

const PATIENCE_MS = 10_000

export type Checks = Readonly<Record<string, (a: Probe, b: Probe) => Promise<void>>>

export interface Place {
  readonly loader: string
  readonly variant: string
  readonly id: string
}

export const at = (id: string, variant = '', loader = 'user'): Place => ({ loader, variant, id })

export function fillOf(data: string | Buffer, more: Partial<StoreFill> = {}): StoreFill {
  return { data, freshFor: LONG, keepFor: LONG, dependencies: [], overwrite: false, ...more }
}

/** Polls for something that the store's own clock brings about. */
export async function eventually(what: string, check: () => Promise<unknown>): Promise<void> {
  const end = performance.now() + PATIENCE_MS
  while (!(await check())) {
    assert.ok(performance.now() < end, `Expected that ${what}, but gave up waiting.`)
    await setTimeout(10)
  }
}

/** One server's use of a store, in the order in which a cache makes its calls. */
export class Probe {
  cursor: unknown
  readonly origin = randomUUID()

  constructor(
    readonly store: Store,
    readonly namespace: string,
  ) {}

  /** Reads the log to its end. */
  async catchUp(): Promise<{ gap: boolean; records: (LogRecord | null)[] }> {
    const found = { gap: false, records: [] as (LogRecord | null)[] }
    for (;;) {
      const { cursor, status, records } = await this.store.catchUp(this.namespace, this.cursor)
      assert.notEqual(cursor, undefined, 'A page must have a cursor.')
      assert.ok(status !== 'partial' || records.length > 0, 'A partial page must have records.')
      this.cursor = cursor
      found.gap ||= status === 'gap'
      found.records.push(...records)
      if (status !== 'partial') return found
    }
  }

  invalidate(...subjects: string[]): Promise<void> {
    return this.store.invalidate(this.namespace, { origin: this.origin, subjects })
  }

  async read({ id, ...rest }: Place, claim?: StoreRead['claim']): Promise<StoreSlot> {
    const slots = await this.store.read(this.namespace, this.cursor, [{ ...rest, ids: [id], claim }])
    assert.ok(slots[0]?.[0], 'A read must return a slot for each ID.')
    return slots[0][0]
  }

  /** Catches up, and returns each entry's data as text. */
  async texts(...places: Place[]): Promise<(string | undefined)[]> {
    await this.catchUp()
    return Promise.all(places.map(async (place) => (await this.read(place)).entry?.data.toString()))
  }

  async ticket(place: Place, claim: Partial<typeof CLAIM> = {}): Promise<string> {
    const { ticket } = await this.read(place, { ...CLAIM, maxAge: 0, ...claim })
    assert.ok(ticket, 'A claim with a maxAge of 0 must return a ticket.')
    return ticket
  }

  async write(place: Place, ticket: string, fill?: StoreFill): Promise<boolean | undefined> {
    return (await this.store.write(this.namespace, [{ ...place, ticket, fill }]))[0]
  }

  async put(place: Place, data: string | Buffer, more?: Partial<StoreFill>): Promise<void> {
    const stored = await this.write(place, await this.ticket(place), fillOf(data, more))
    assert.equal(stored, true, 'A write with a good ticket must store its entry.')
  }

  async stamps(subjects: string[], hold = LONG): Promise<StoreFill['dependencies']> {
    const stamps = await this.store.stamp(this.namespace, subjects, hold)
    assert.equal(stamps.length, subjects.length, 'There must be one stamp for each subject.')
    return subjects.map((subject, index) => [subject, stamps[index] as string])
  }
}
