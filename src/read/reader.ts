import { chunks, NONE } from '../collections.js'
import { readsMemory } from '../definition/read-mode.js'
import { Failure } from '../errors.js'
import type { Levels } from '../fill/levels.js'
import { Sourced } from '../fill/sourced.js'
import type { Guard } from '../invalidation/guard.js'
import type { Entry } from '../memory/entry.js'
import type { Answered, CacheEvent } from '../observe/observers.js'
import type { Runtime } from '../runtime.js'
import type { Ask, Batch } from './batch.js'
import type { Misses } from './misses.js'
import type { Refresher } from './refresher.js'
import type { Sources } from './sources.js'
import type { Turnstile } from './turnstile.js'

const NEVER_CACHED = {
  refreshAt: 0,
  freshUntil: -Infinity,
  keepUntil: 0,
  asOf: 0,
  dependencies: NONE,
  missingIdTypes: 0,
}

/** The entry of memory that the batch's request may use for an ask. */
type FromMemory = (ask: Ask, now: number) => Entry | undefined

/** The start of a batch's way. It looks in memory once more, and hands the misses on. */
export class Reader {
  constructor(
    readonly runtime: Runtime,
    readonly guard: Guard,
    private readonly turnstile: Turnstile,
    private readonly levels: Levels,
    private readonly misses: Misses,
    private readonly sources: Sources,
    readonly refresher: Refresher,
  ) {}

  /** Gives each ask of a batch its answer. Never rejects. */
  async read(batch: Batch, asks: readonly Ask[], fromMemory: FromMemory): Promise<void> {
    const start = this.runtime.clock.now()
    const turn = batch.variant.loader.shared && this.turnstile.wait()
    if (turn) await this.runtime.shutdown.note(turn)
    const holdUp = this.levels.holdUp(batch.variant.loader, batch.mode)
    if (holdUp) await holdUp
    batch.position = this.guard.position
    // An ask comes back unanswered if it joined a read that then proved too old for it.
    for (let open = asks; open.length > 0; open = open.filter((ask) => ask.from === undefined)) {
      const back = batch.expect(open.length)
      if (batch.variant.loader.shared) this.readShared(batch, open, open === asks, fromMemory)
      else this.readUnshared(batch, open)
      await back
    }
    batch.isDone = true
    this.refreshAged(batch, asks)
    this.announce(batch, asks, this.runtime.clock.now() - start)
  }

  private readShared(batch: Batch, asks: readonly Ask[], isFirstTry: boolean, fromMemory: FromMemory): void {
    const { variant } = batch
    const { clock, observers } = this.runtime
    const loader = variant.loader.name
    let misses = asks
    if (readsMemory(variant.loader, batch.mode)) {
      // Memory is asked again, because another request may have filled it since the call.
      const now = clock.now()
      misses = asks.filter((ask) => {
        const entry = fromMemory(ask, now)
        if (!entry) {
          ask.missingIdTypes = variant.loader.table.find(ask.key, variant.key)?.missingIdTypes ?? 0
          return true
        }
        entry.use()
        variant.loader.hits.add()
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
            ask.answer('source', { value: value instanceof Sourced ? value.value : value, ...NEVER_CACHED })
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
    request.observer.onBatch(variant, asks, event)
  }
}
