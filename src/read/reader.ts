import { chunks, NONE } from '../collections.js'
import { missAppliesTo } from '../definition/ids.js'
import { readsMemory } from '../definition/read-mode.js'
import { keptId, type Variant } from '../definition/variant.js'
import { Doubtful, Failure } from '../errors.js'
import type { Guard } from '../invalidation/guard.js'
import type { Entry } from '../memory/entry.js'
import type { Answered, CacheEvent } from '../observe/observers.js'
import type { Runtime } from '../runtime.js'
import type { Ask, Batch } from './batch.js'
import type { Misses } from './misses.js'
import type { Refresher } from './refresher.js'
import type { RequestState } from './request-state.js'
import type { Sources } from './sources.js'

const NEVER_CACHED = {
  refreshAt: 0,
  freshUntil: -Infinity,
  keepUntil: 0,
  asOf: 0,
  dependencies: NONE,
  missingIdTypes: 0,
}

/** Hears of each hit, in memory or in the store. */
export interface HitSampler {
  /** `always` is for an input of an audited value, which would otherwise be made again from the same stale entry. */
  sample(variant: Variant, id: unknown, key: string, always?: boolean): void
}

/** The start of the read path. It answers from memory, and hands the misses on. */
export class Reader {
  constructor(
    readonly runtime: Runtime,
    readonly guard: Guard,
    private readonly misses: Misses,
    private readonly sources: Sources,
    readonly refresher: Refresher,
    private readonly sampler: HitSampler | undefined,
  ) {}

  /** The entry in memory that the request may use, if any. The caller has checked that its mode reads memory. */
  fromMemory(
    variant: Variant,
    id: unknown,
    key: string,
    request: RequestState,
    now: number,
  ): Entry | undefined {
    const entry = variant.loader.table.fresh(key, variant.key, now)
    if (entry === undefined || !request.canUse(entry) || !missAppliesTo(entry, id)) return undefined
    if (now >= entry.refreshAt) this.refresher.request(variant, { id: keptId(variant.loader, id, key), key })
    return entry
  }

  countHit(variant: Variant, id: unknown, entry: Entry): void {
    entry.use()
    variant.loader.hits.add()
    this.sampler?.sample(variant, id, entry.key)
  }

  /** Gives each ask of a batch its answer. Never rejects. */
  async read(batch: Batch, asks: readonly Ask[]): Promise<void> {
    const start = this.runtime.clock.now()
    batch.position = this.guard.position
    // An ask comes back unanswered if it joined a read that then proved too old for it.
    for (let open = asks; open.length > 0; open = open.filter((ask) => ask.from === undefined)) {
      const back = batch.expect(open.length)
      if (batch.variant.loader.shared) this.readShared(batch, open, open === asks)
      else this.readUnshared(batch, open)
      await back
    }
    batch.isDone = true
    this.refreshAged(batch, asks)
    const { isAudit } = batch.request
    if (this.sampler && batch.variant.loader.shared) {
      for (const { from, id, key } of asks)
        if (from === 'store' || isAudit) this.sampler.sample(batch.variant, id, key, isAudit)
    }
    this.announce(batch, asks, this.runtime.clock.now() - start)
  }

  private readShared(batch: Batch, asks: readonly Ask[], isFirstTry: boolean): void {
    const { variant, request } = batch
    const { clock, observers } = this.runtime
    const loader = variant.loader.name
    let misses = asks
    if (readsMemory(variant.loader, batch.mode)) {
      // Memory is asked again, because another request may have filled it since the call.
      const now = clock.now()
      misses = asks.filter((ask) => {
        const entry = this.fromMemory(variant, ask.id, ask.key, request, now)
        if (!entry) {
          ask.missingIdTypes = variant.loader.table.find(ask.key, variant.key)?.missingIdTypes ?? 0
          return true
        }
        this.countHit(variant, ask.id, entry)
        ask.answer('memory', entry)
        return false
      })
      if (isFirstTry && misses.length > 0)
        observers.emit({ type: 'miss', loader, level: 'memory', count: misses.length })
    }
    const joined = this.misses.joinOrStart(batch, misses)
    if (!isFirstTry || joined === 0) return
    batch.joined = joined
    observers.emit({ type: 'join', loader, count: joined })
  }

  /** A `shared: false` loader has no level and makes no copy. Its fetch runs in the request's AsyncLocalStorage. */
  private readUnshared(batch: Batch, asks: readonly Ask[]): void {
    for (const part of chunks(asks, batch.variant.loader.maxBatchSize)) {
      void this.sources.fetch(batch, part).then((results) => {
        for (const [index, ask] of part.entries()) {
          const value = results[index]
          if (value instanceof Failure) ask.fail(value)
          else
            ask.answer('source', { value: value instanceof Doubtful ? value.value : value, ...NEVER_CACHED })
        }
      })
    }
  }

  private refreshAged({ variant }: Batch, asks: readonly Ask[]): void {
    if (!variant.loader.refresh) return
    const now = this.runtime.clock.now()
    for (const ask of asks) {
      const stored = ask.from === 'store' ? ask.cached : undefined
      if (stored && stored.refreshAt < stored.freshUntil && now >= stored.refreshAt)
        this.refresher.request(variant, ask)
    }
  }

  private announce(batch: Batch, asks: readonly Ask[], duration: number): void {
    const { variant, request, joined, fetchesStarted: fetches } = batch
    const { observers } = this.runtime
    const loader = variant.loader.name
    const answered: Answered = { memory: 0, store: 0, source: 0, stale: 0, failed: 0 }
    for (const { from, stale } of asks) {
      answered[from as keyof Answered]++
      if (stale) observers.emit({ type: 'stale', loader, reason: stale.reason, count: 1 })
    }
    const size = asks.length
    const event: CacheEvent = { type: 'batch', loader, size, joined, fetches, answered, duration }
    observers.emit(event)
    if (request.listener) observers.tell(request.listener, event)
  }
}
