import { obtain } from '../collections.js'
import type { BoundLoader } from '../definition/bound-loader.js'
import { type Item, keptId, nameOf, type Variant } from '../definition/variant.js'
import { ownText } from '../ids/keys.js'
import type { Runtime } from '../runtime.js'
import { detached } from '../time.js'
import { Ask, Batch } from './batch.js'
import type { Misses } from './misses.js'
import type { Read, ReadObserver } from './observer.js'
import { RecentNotes } from './recent-notes.js'
import { RequestState } from './request-state.js'
import type { StaleIfError } from './stale-if-error.js'

/** Past this, a refresh is skipped. The entry stays until it expires, and the next read asks again. */
const MAX_QUEUED = 100_000
const WARM_CHECKS_PER_PERIOD = 4

interface Buffered {
  readonly name: string
  readonly batch: Batch
  readonly asks: Ask[]
  cancel(): void
}

interface Warm {
  readonly variant: Variant
  readonly item: Item
  readonly lastRead: number
}

/** Gathers the background refreshes of all requests into batches, and runs a few at a time. */
export class Refresher implements ReadObserver {
  /** Entries that are buffered, ready or running. */
  private readonly queued = new Set<string>()
  private readonly buffers = new Map<string, Buffered>()
  private readonly ready: Buffered[] = []
  private readonly warm = new Map<BoundLoader, RecentNotes<Warm>>()
  private readonly state = new RequestState()
  private running = 0

  constructor(
    private readonly runtime: Runtime,
    private readonly misses: Misses,
    private readonly staleIfError: StaleIfError,
  ) {}

  request(variant: Variant, { id, key }: Item): void {
    const { clock, shutdown } = this.runtime
    const { refresh } = variant.loader
    const name = nameOf(variant, key)
    if (!refresh || shutdown.isClosed || this.queued.has(name) || this.queued.size >= MAX_QUEUED) return
    const failed = this.staleIfError.lastFailure(variant, key)
    if (failed && clock.now() < failed.until) return
    this.queued.add(name)
    // IDs that failed last time go together, so that a bad one does not keep failing batches of good ones.
    const group = nameOf(variant, failed ? 'failed' : '')
    const buffer = obtain(this.buffers, group, (): Buffered => {
      const cancel = shutdown.schedule(() => this.release(buffer), refresh.wait)
      return { name: group, batch: new Batch(variant, this.state, 'background'), asks: [], cancel }
    })
    if (buffer.asks.push(new Ask(id, key, buffer.batch)) >= refresh.batchSize) this.release(buffer)
  }

  /** It observes requests only if a loader has `keepWarmFor`. */
  onRead({ variant, mode, id: given, key, from }: Read): void {
    const { clock, shutdown } = this.runtime
    if (
      !variant.loader.refresh?.keepWarmFor ||
      from === 'memo' ||
      mode === 'source-only' ||
      shutdown.isClosed
    )
      return
    const id = keptId(variant.loader, given, key)
    const item = { id: typeof id === 'string' ? ownText(id) : id, key: ownText(key) }
    const entries = obtain(this.warm, variant.loader, () => new RecentNotes<Warm>())
    if (entries.byName.size === 0) this.warmUpLater(variant.loader, entries)
    entries.set(variant, item.key, { variant, item, lastRead: clock.now() })
  }

  private warmUpLater({ refresh, table }: BoundLoader, entries: RecentNotes<Warm>): void {
    const { clock, shutdown } = this.runtime
    const interval = (refresh?.after ?? 0) / WARM_CHECKS_PER_PERIOD
    const warmUp = (): void => {
      const now = clock.now()
      for (const { variant, item, lastRead } of [...entries.byName.values()]) {
        const dueAt = table.find(item.key, variant.key)?.refreshAt ?? -Infinity
        if (now - lastRead >= (refresh?.keepWarmFor ?? 0)) entries.delete(variant, item.key)
        else if (now >= dueAt) this.request(variant, item)
      }
      if (entries.byName.size > 0) shutdown.schedule(warmUp, interval)
    }
    shutdown.schedule(warmUp, interval)
  }

  private release(buffer: Buffered): void {
    buffer.cancel()
    this.buffers.delete(buffer.name)
    this.ready.push(buffer)
    if (this.running < this.runtime.settings.limits.maxRefreshes) void detached(() => this.work())
  }

  private async work(): Promise<void> {
    this.running++
    // Leaves the stack of the read that filled the batch, which is to return at once.
    await undefined
    const { observers, shutdown } = this.runtime
    while (this.ready.length > 0 && !shutdown.isClosed) {
      const { batch, asks } = this.ready.shift() as Buffered
      observers.emit({ type: 'refresh', loader: batch.variant.loader.name, count: asks.length })
      await shutdown.track(this.misses.read(batch, asks))
      for (const { key } of asks) this.queued.delete(nameOf(batch.variant, key))
    }
    this.running--
  }
}
