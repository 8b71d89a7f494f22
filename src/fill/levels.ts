import { chunks } from '../collections.js'
import { type BoundLoader, unknownPartition } from '../definition/bound-loader.js'
import type { ReadMode } from '../definition/read-mode.js'
import type { Item, Variant } from '../definition/variant.js'
import { FreshloaderError } from '../errors.js'
import type { Coherence } from '../invalidation/coherence.js'
import type { Checkpoint } from '../invalidation/guard.js'
import type { Cached } from '../memory/entry.js'
import type { Memory } from '../memory/memory.js'
import type { Runtime } from '../runtime.js'
import type { StoreClient } from '../store/client/client.js'
import type { StoreSlot, StoreWrite } from '../store/store.js'
import { Pace } from '../time.js'
import { type Fill, staleWindow } from './copier.js'

/** A ticket to hand back to the store, with the fill to write under it, if there is one. */
export interface PendingWrite {
  readonly key: string
  readonly ticket: string
  readonly fill: Fill | undefined
}

/** Time for a write to reach the store, on top of the time that its fetch or its entry needs a stamp for. */
const STAMP_MARGIN_MS = 5000
const FILLS_PER_OFFER = 2000

/** The only way into memory and the store. A fill that was invalidated since its checkpoint does not get in. */
export class Levels {
  constructor(
    private readonly runtime: Runtime,
    private readonly memory: Memory,
    private readonly store: StoreClient,
    private readonly coherence: Coherence,
  ) {}

  /**
   * What a read has to wait for, if the store is being told of a commit to the database. That invalidates memory again
   * too, which would overtake a read that began before it, and waste its fill in either level.
   */
  holdUp(loader: BoundLoader, mode: ReadMode): Promise<void> | undefined {
    const delivering = this.coherence.follower?.delivering
    // Out of step, the delivery is unlikely to end soon, and the read goes past the store anyway.
    return delivering && loader.shared && mode !== 'source-only' && this.coherence.isInStep
      ? delivering
      : undefined
  }

  /** Whether a read or a fill may use the store now. */
  storeAccess(loader: BoundLoader, mode: ReadMode = 'cache-first'): 'open' | 'unused' | 'out of step' {
    if (!loader.usesStore || mode === 'skip-store' || mode === 'source-only') return 'unused'
    if (this.coherence.guard.isSuspended(loader.subject)) return 'unused'
    return this.coherence.isInStep ? 'open' : 'out of step'
  }

  /**
   * Reads the store. With `maxAge`, each ID whose entry is absent, expired or at least that old also gets a ticket,
   * and the lease unless another reader has it. A lease lasts as long as others wait for it, `leaseWait`, by default.
   */
  readStore(variant: Variant, items: readonly Item[], maxAge?: number, lease?: number): Promise<StoreSlot[]> {
    const { subject, timeout, sources } = variant.loader
    const hold = timeout * sources.length + STAMP_MARGIN_MS
    const claim =
      maxAge === undefined
        ? undefined
        : { maxAge, hold, lease: Math.max(1, lease ?? this.runtime.settings.leaseWait) }
    const ids = items.map((item) => item.key)
    const send = (): Promise<StoreSlot[]> =>
      this.store.read({ loader: subject, variant: variant.key, ids, claim })
    const read =
      this.coherence.follower?.delivering?.then(() =>
        this.coherence.isInStep ? send() : Promise.reject(storeOutOfReach(variant.loader)),
      ) ?? send()
    const { guard } = this.coherence
    const { suspended } = guard
    if (!suspended) return read
    // A server that has not noticed yet may have stored an entry that depends on such a loader. A suspension that
    // ends during the read still counts, because the read may have come before the store was brought up to date.
    const isInDoubt = (one: string): boolean => suspended.has(one) || guard.isSuspended(one)
    return read.then((slots) =>
      slots.map((slot) =>
        isInDoubt(subject) || slot.entry?.dependencies.some(isInDoubt) ? { ...slot, entry: undefined } : slot,
      ),
    )
  }

  /** Puts a fill in memory. One that is not to be cached removes the entry that it would replace. */
  remember(variant: Variant, fill: Fill, checkpoint: Checkpoint, now: number): void {
    const { loader } = variant
    const { id, key } = fill.item
    if (this.runtime.shutdown.isClosed || this.isOvertaken(variant, fill, checkpoint)) return
    let copy: Cached = fill
    const freshUntil = Math.min(fill.freshUntil, now + loader.memoryTtl)
    if (freshUntil < fill.freshUntil) {
      const keepUntil = Math.min(fill.keepUntil, freshUntil + staleWindow(loader))
      copy = { ...fill, freshUntil, keepUntil, refreshAt: Math.min(fill.refreshAt, freshUntil) }
    }
    try {
      const name = typeof loader.partition === 'function' ? loader.partition(id) : loader.partition
      const partition = this.memory.partitions.get(name)
      if (!partition) throw unknownPartition(loader, name, this.memory)
      this.memory.put({ table: loader.table, partition, key, variant: variant.key }, copy, fill.bytes, now)
    } catch (thrown) {
      this.runtime.observers.reportThrown('"partition"', thrown, loader.name)
    }
  }

  async rememberAll(variant: Variant, fills: readonly Fill[], checkpoint: Checkpoint): Promise<void> {
    const pace = new Pace()
    const now = this.runtime.clock.now()
    for (const fill of fills) {
      this.remember(variant, fill, checkpoint, now)
      if (pace.isDue(fill.bytes, fill.dependencies.length)) await pace.rest()
    }
  }

  /** Stores fills that have no ticket, because no miss asked for them. Resolves with those that the store took. */
  async offer(
    variant: Variant,
    fills: readonly Fill[],
    checkpoint: Checkpoint,
    overwrite: boolean,
  ): Promise<Set<Fill>> {
    const taken = new Set<Fill>()
    // In parts, so that the leases of the first have not run out by the time that the last are written.
    for (const part of chunks(fills, FILLS_PER_OFFER)) {
      const items = part.map((fill) => fill.item)
      const slots = await this.readStore(variant, items, overwrite ? 0 : Infinity)
      const writes = part.flatMap((fill, index) => {
        const ticket = slots[index]?.ticket
        return ticket === undefined ? [] : [{ key: fill.item.key, ticket, fill }]
      })
      if (writes.length === 0) continue
      const stored = await this.write(variant, writes, checkpoint, { isLate: true, overwrite })
      for (const [index, { fill }] of writes.entries()) if (stored[index]) taken.add(fill)
    }
    return taken
  }

  /**
   * Hands tickets back, which ends their leases, and stores the fills that are still current. Resolves with which
   * were stored. `isLate` says that the tickets were taken after the source was read.
   */
  async write(
    variant: Variant,
    writes: readonly PendingWrite[],
    checkpoint: Checkpoint,
    { isLate = false, overwrite = false } = {},
  ): Promise<boolean[]> {
    const { loader } = variant
    const subjects = new Set<string>()
    const pace = new Pace()
    let longest = 0
    for (const { fill } of writes) {
      if (!fill?.freshFor || fill.dependencies.length === 0) continue
      for (const subject of fill.dependencies) subjects.add(subject)
      longest = Math.max(longest, fill.freshFor + staleWindow(loader))
      if (pace.isDue(fill.bytes, fill.dependencies.length)) await pace.rest()
    }

    // A stamp taken after the source was read may be newer than the value, as every dependency's is. So catch up
    // after taking it: the guard then knows of any invalidation in between, and a later one deletes the stamp.
    let stamps: ReadonlyMap<string, string> | undefined
    let isVerified = !isLate && subjects.size === 0
    if (!isVerified) {
      stamps = await this.store.stamp([...subjects], longest + STAMP_MARGIN_MS).catch(() => undefined)
      isVerified = stamps !== undefined && (await this.coherence.log.catchUp())
    }

    const toStore = (fill: Fill | undefined): StoreWrite['fill'] => {
      if (!fill?.data || !fill.freshFor || !isVerified || this.isOvertaken(variant, fill, checkpoint))
        return undefined
      // The time since it was derived is taken off, so that it does not outlast an input.
      const freshFor = fill.terms ? fill.freshUntil - this.runtime.clock.now() : fill.freshFor
      if (fill.terms && (freshFor <= 0 || this.mayRestOnOldInput(fill, stamps))) return undefined
      const { data } = fill
      const dependencies = fill.dependencies.map((subject) => [subject, stamps?.get(subject) ?? ''] as const)
      return { data, freshFor, keepFor: freshFor + staleWindow(loader), dependencies, overwrite }
    }
    const calls: StoreWrite[] = []
    for (const { key, ticket, fill } of writes) {
      calls.push({ loader: loader.subject, variant: variant.key, id: key, ticket, fill: toStore(fill) })
      if (fill?.dependencies.length && pace.isDue(fill.bytes, fill.dependencies.length)) await pace.rest()
    }
    const stored = await this.store.write(calls)
    for (const [index, { fill }] of writes.entries()) {
      if (!stored[index] && fill?.freshFor)
        this.runtime.observers.emit({ type: 'discard', loader: loader.name, count: 1 })
    }
    return stored
  }

  /**
   * An input can come from the store while an invalidation of it is half done, and the guard hears of the second half
   * only later. That is so of this server's own invalidations, and on a cluster of everyone's.
   */
  private mayRestOnOldInput(
    { dependencies, stamps }: Fill,
    current: ReadonlyMap<string, string> | undefined,
  ): boolean {
    return (
      this.coherence.isInvalidating(dependencies) ||
      !!stamps?.some(([subject, stamp]) => current?.get(subject) !== stamp)
    )
  }

  isOvertaken({ loader }: Variant, { item, dependencies }: Fill, checkpoint: Checkpoint): boolean {
    return this.coherence.guard.invalidatedSince(checkpoint, loader.subject, item.key, dependencies)
  }
}

export function storeOutOfReach(loader: BoundLoader): FreshloaderError {
  const message = 'The store is out of reach. The cause went to "onError".'
  return new FreshloaderError('STORE_FAILED', message, { loader: loader.name })
}
