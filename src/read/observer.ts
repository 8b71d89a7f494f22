import { NONE } from '../collections.js'
import type { ReadMode } from '../definition/read-mode.js'
import type { Item, Variant } from '../definition/variant.js'
import type { Cached } from '../memory/entry.js'
import type { CacheEvent, Listener, Observers } from '../observe/observers.js'
import type { Ask } from './batch.js'

/** What a request knows of one ID: an entry of memory, an ask or a primed value. */
export type Known = Partial<Omit<Ask, 'id'> & Pick<Cached, 'freshUntil'>>

/** One call of a loader, for one ID. */
export interface Read extends Item {
  readonly variant: Variant
  readonly mode: ReadMode
  readonly known: Known
  /** `memo` is a repeat within the request, and `batch` an ask that has yet to be answered. */
  readonly from: 'memo' | 'memory' | 'batch'
  /** The guard's position from before the value was read. */
  readonly position: number
  /** The request's loader for the variant. Absent for `peek`. */
  readonly reader?: ObservedLoader
}

export interface ObservedLoader {
  readonly hasArgs: boolean
  load(id: unknown): Promise<unknown>
  clear(id: unknown): unknown
  /** The value as this request gets it. */
  copyIfNeeded(known: Known): Known
}

/** The one way in which a feature hears what a request reads. The read path knows no feature by name. */
export interface ReadObserver {
  /** Makes it hear the reads inside derived loaders too. */
  readonly reachesInputs?: boolean
  onRead?(read: Read): void
  /** The latest read is answered only once this tick is released. */
  onWait?(tick: { readonly isReleased: boolean }): void
  /** A batch has all its answers. */
  onBatch?(variant: Variant, asks: readonly Ask[], event: CacheEvent): void
  /** A call has given its caller something that no entry stands behind. */
  onUncacheable?(): void
}

/** A request's observer. It passes each call on to the features that are switched on, and most requests have none. */
export class RequestObserver implements ReadObserver {
  /** All that a plain hit looks at. */
  isActive: boolean

  constructor(private parts: readonly ReadObserver[] = NONE) {
    this.isActive = parts.length > 0
  }

  /** Those that a derived loader's inner request has too. */
  get forInputs(): ReadObserver[] {
    return this.parts.filter(({ reachesInputs }) => reachesInputs)
  }

  /** For a feature that cannot be known when the request is opened, such as its first mutation. */
  add(part: ReadObserver): void {
    this.parts = [...this.parts, part]
    this.isActive = true
  }

  onRead(read: Read): void {
    for (const part of this.parts) part.onRead?.(read)
  }

  onWait(tick: { readonly isReleased: boolean }): void {
    for (const part of this.parts) part.onWait?.(tick)
  }

  onBatch(variant: Variant, asks: readonly Ask[], event: CacheEvent): void {
    for (const part of this.parts) part.onBatch?.(variant, asks, event)
  }

  onUncacheable(): void {
    for (const part of this.parts) part.onUncacheable?.()
  }
}

/** The observer behind the option `onEvent`, and the trace. */
export function eventsTo(listener: Listener, observers: Observers): ReadObserver {
  return {
    reachesInputs: true,
    onRead({ from, variant }) {
      if (from === 'memory')
        observers.tell(listener, { type: 'hit', loader: variant.loader.name, level: 'memory', count: 1 })
    },
    onBatch: (_variant, _asks, event) => observers.tell(listener, event),
  }
}
