import { chunks, NONE } from '../collections.js'
import { FreshloaderError, messageOf } from '../errors.js'
import type { StoreSlot } from '../store/store.js'
import { backoffDelay, sleep } from '../time.js'
import type { Batch } from './batch.js'
import { type Fill, tryFill } from './fill.js'
import type { Flight } from './flights.js'
import { Landing, type LandingParts } from './landing.js'
import { type Basis, type Claim, storeOutOfReach } from './levels.js'
import { Failure, type Item, type ReadMode, usesMemory, usesStore } from './parts.js'
import { seed } from './seed.js'
import type { Sources } from './source.js'
import type { Variant } from './variant.js'

const FIRST_POLL_MS = 2
const LONGEST_POLL_MS = 50

export interface TripParts extends LandingParts {
  readonly sources: Sources
  refreshDue(item: Item): void
}

/** Takes some flights of one variant to the store, and those that it cannot answer on to the source. */
export class Trip {
  readonly since: number
  readonly asOf: number
  readonly flights: Flight[] = []
  readonly landing: Landing
  private readonly variant: Variant
  private readonly mode: ReadMode
  private readonly basis: Basis
  private readonly toMemory: boolean
  private readonly toStore: boolean
  private readonly inBackground: boolean

  constructor(
    private readonly host: TripParts,
    private readonly batch: Batch,
  ) {
    const {
      variant,
      view: { mode },
    } = batch
    this.variant = variant
    this.mode = mode
    const { coherence } = host.parts
    this.basis = host.levels.basis()
    this.since = this.basis.since
    this.landing = new Landing(host, variant, this.basis)
    this.inBackground = batch.urgency === 'background'
    this.toMemory = usesMemory(variant.loader, mode)
    this.toStore = usesStore(variant.loader, mode) && coherence.trustsStore
    // The store honours whole-loader invalidations only as far as the last catch-up.
    this.asOf = this.toStore ? coherence.follower.syncedAt : this.basis.asOf
  }

  add(index: number): void {
    const { batch } = this
    const { id, key } = batch.items[index] as Item
    const { loader } = this.variant
    const wantsFallback = this.toMemory && (loader.staleIfError || this.mode === 'source-first')
    const fallback = wantsFallback ? loader.table.find(key, this.variant.key) : undefined
    this.flights.push({
      id,
      key,
      trip: this,
      batch,
      index,
      joiners: undefined,
      fallback,
      ticket: undefined,
      landed: false,
    })
  }

  /** Resolves when all flights have landed. Never rejects. */
  async run(): Promise<void> {
    const { clock, settings, lifetime } = this.host.parts
    const { loader } = this.variant
    const slowAfter = loader.staleIfError?.slowAfter
    const cancel =
      slowAfter === undefined
        ? undefined
        : clock.schedule(() => this.landing.turnSlow(this.flights), slowAfter, this.batch.urgency)
    try {
      lifetime.assertOpen(loader.name)
      if (this.toStore) await this.viaStore(this.landing.skipResting(this.flights))
      else if (settings.onStoreError === 'fail' && usesStore(loader, this.mode))
        throw storeOutOfReach(loader.name)
      else await this.fetch(this.flights)
    } catch (thrown) {
      for (const flight of this.flights)
        if (!flight.landed) this.landing.fail(flight, new Failure(thrown, 'batch'))
    }
    cancel?.()
  }

  /** IDs that another server has leased are asked for again until its fill arrives, or the wait is up. */
  private async viaStore(flights: readonly Flight[]): Promise<void> {
    const { clock, settings, lifetime } = this.host.parts
    const fetches: Promise<void>[] = []
    let open = flights
    const start = clock.now()
    // The sleeps are added up as well as measured, so that the wait ends even if the clock is frozen.
    for (let round = 1, waited = 0; open.length > 0; round++) {
      const { ours, busy } = await this.lookUp(open, round === 1)
      waited = Math.max(waited, clock.now() - start)
      const waitIsUp = waited >= settings.leaseWait || this.mode === 'source-first' || lifetime.isClosed
      // In the background, a lease means that another server is already refreshing the entry.
      if (waitIsUp && !this.inBackground) for (const flight of busy) ours.push(flight)
      if (ours.length > 0) fetches.push(this.fetch(ours))
      open = waitIsUp ? NONE : busy
      if (open.length === 0) break
      const delay = Math.min(backoffDelay(round, FIRST_POLL_MS, LONGEST_POLL_MS), settings.leaseWait - waited)
      await sleep(clock, delay)
      waited += delay
    }
    await Promise.all(fetches)
  }

  /** Lands the flights that the store can answer, and sorts the rest by who is to fetch them. */
  private async lookUp(
    flights: readonly Flight[],
    counts: boolean,
  ): Promise<{ ours: Flight[]; busy: Flight[] }> {
    const { parts, levels } = this.host
    const { variant } = this
    const ours: Flight[] = []
    const busy: Flight[] = []
    const corrupt: Flight[] = []
    const sentAt = parts.clock.now()
    const slots = await this.claim(flights, this.maxAge())
    const now = parts.clock.now()

    for (let index = 0; index < slots.length; index++) {
      const flight = flights[index] as Flight
      const slot = slots[index] as StoreSlot
      const wanted = slot.ticket === undefined || variant.loader.staleIfError || this.mode === 'source-first'
      const found = slot.entry && wanted ? levels.decode(variant, slot.entry, sentAt, this.asOf) : undefined
      if (slot.ticket !== undefined) {
        flight.ticket = slot.ticket
        flight.fallback = found ?? flight.fallback
        ;(slot.busy ? busy : ours).push(flight)
      } else if (found) {
        if (this.toMemory) levels.remember(variant, flight, found, this, now)
        if (found.refreshAt < found.freshUntil && now >= found.refreshAt && !this.inBackground) {
          this.host.refreshDue(flight)
        }
        this.landing.succeed(flight, { from: 'store', value: found.value }, found.dependencies)
      } else (slot.entry ? corrupt : ours).push(flight)
    }

    if (corrupt.length > 0) {
      for (const [index, slot] of (await this.claim(corrupt, 0)).entries()) {
        const flight = corrupt[index] as Flight
        flight.ticket = slot.ticket
        ours.push(flight)
      }
    }
    if (counts && !this.inBackground) {
      const loader = variant.loader.name
      const misses = ours.length + busy.length
      if (misses > 0) parts.events.emit({ type: 'miss', loader, level: 'store', count: misses })
      if (misses < slots.length)
        parts.events.emit({ type: 'hit', loader, level: 'store', count: slots.length - misses })
    }
    return { ours, busy }
  }

  /** If the store fails, the slots are empty: the flights go to the source, and have no ticket to fill with. */
  private claim(flights: readonly Flight[], maxAge: number): Promise<StoreSlot[]> {
    const { parts, levels } = this.host
    // Nobody waits for a refresh, so its lease can cover the whole fetch.
    const lease = this.inBackground ? this.variant.loader.timeout : undefined
    return levels.readStore(this.variant, flights, maxAge, lease).catch((error) => {
      if (parts.settings.onStoreError === 'fail') throw error
      return flights.map(() => ({}))
    })
  }

  /** The age from which a stored entry does not satisfy this trip. */
  private maxAge(): number {
    const { refresh, jitter } = this.variant.loader
    if (this.mode === 'source-first') return 0
    return refresh && this.inBackground ? refresh.after * (1 - jitter) : Infinity
  }

  private async fetch(flights: readonly Flight[]): Promise<void> {
    const awake = this.landing.skipResting(flights)
    if (awake.length < flights.length)
      this.publish(
        flights.filter((flight) => flight.landed),
        NONE,
      )
    await Promise.all(chunks(awake, this.variant.loader.maxBatchSize).map((part) => this.fetchPart(part)))
  }

  private async fetchPart(flights: readonly Flight[]): Promise<void> {
    const { parts, levels, sources, backoff } = this.host
    const { variant } = this
    const results = await sources.fetch(variant, flights, this.batch)
    const now = parts.clock.now()
    const hidden = new Set<Failure>()

    const fills = flights.map((flight, index): Fill | undefined => {
      const fill = tryFill(parts, variant, flight, results[index], { toStore: flight.ticket !== undefined })
      if (fill instanceof Failure) {
        if (flight.fallback || this.inBackground) backoff.failed(variant, flight.key, fill, now)
        if (!this.landing.fail(flight, fill) && !parts.lifetime.isClosed) hidden.add(fill)
        return undefined
      }
      backoff.succeeded(variant, flight.key)
      if (this.toMemory) levels.rememberFill(fill, this.basis, now)
      if (
        this.landing.succeed(flight, { from: 'source', value: fill.value }, fill.dependencies) &&
        !flight.ticket
      ) {
        parts.events.emit({ type: 'discard', loader: variant.loader.name, count: 1 })
      }
      return fill
    })

    for (const { reason: cause } of hidden) {
      const message = `The source failed, and a cached value stays in use: ${messageOf(cause)}`
      parts.events.report(
        new FreshloaderError('FETCH_FAILED', message, { loader: variant.loader.name, cause }),
      )
    }
    this.publish(flights, fills)
    if (variant.loader.seeds && !parts.lifetime.isClosed) {
      const fetched = fills.filter((fill) => fill !== undefined)
      parts.lifetime.track(seed(parts, levels, fetched, this.basis, this.mode))
    }
  }

  /** Off the response path. Every ticket goes back, fill or not, or other servers would wait out its lease. */
  private publish(flights: readonly Flight[], fills: readonly (Fill | undefined)[]): void {
    const claims: Claim[] = []
    for (const [index, item] of flights.entries()) {
      if (item.ticket) claims.push({ variant: this.variant, item, ticket: item.ticket, fill: fills[index] })
    }
    // The store's failures have been reported, and `track` keeps them from going unhandled.
    if (claims.length > 0) this.host.parts.lifetime.track(this.host.levels.write(claims, this, 'before'))
  }
}
