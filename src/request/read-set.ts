import { missAppliesTo } from '../definition/ids.js'
import type { StaleInfo } from '../definition/request-types.js'
import type { Terms } from '../fill/sourced.js'
import { idSubject } from '../ids/subjects.js'
import type { Cached } from '../memory/entry.js'
import type { Read, ReadObserver } from '../read/observer.js'

/** Why something that was worked out from reads must not be cached. */
type Reason =
  | 'failed read'
  | 'stale value'
  | 'unshared loader'
  | 'primed value'
  | 'unfinished read'
  | 'uncached value'
  | 'other loaders'

type OutsideCause = Terms['outsideCause']

/** The reads that went into one derived value or one response. Noting one is cheap, and the work comes at the end. */
export class ReadSet implements ReadObserver {
  readonly reads: Read[] = []
  /** Once false, later reads are not noted. */
  isOpen = true
  private readonly ticks: { readonly isReleased: boolean }[] = []
  private reason: Reason | undefined = undefined

  onRead(read: Read): void {
    if (this.isOpen) this.reads.push(read)
  }

  onWait(tick: { readonly isReleased: boolean }): void {
    if (this.isOpen && this.ticks.at(-1) !== tick) this.ticks.push(tick)
  }

  onUncacheable(reason: Reason = 'failed read'): void {
    this.reason ??= reason
  }

  /**
   * Every entry that was read, missing ones too, becomes a dependency, and so do its own dependencies. `position` is the
   * guard's from before the earliest read.
   */
  terms(now: number): Terms & { reason: Reason | undefined; position: number } {
    const dependencies = new Set<string>()
    const seen = new Set<Cached>()
    const stamps: (readonly [string, string])[] = []
    let { reason } = this
    let outsideCause: OutsideCause
    let stale: StaleInfo | undefined
    let hasMiss = false
    let [freshUntil, asOf, position] = [Infinity, Infinity, Infinity]
    for (const read of this.reads) {
      const { known, variant } = read
      const { loader } = variant
      const cached = known.freshUntil === undefined ? known.cached : (known as unknown as Cached)
      reason ??= reasonIn(read, cached)
      if (outsideCause !== 'request') outsideCause = outsideCauseOf(read, cached) ?? outsideCause
      position = Math.min(position, read.position)
      if (cached && seen.has(cached)) continue
      stale ??= known.stale
      dependencies.add(idSubject(loader.subject, read.key)).add(loader.subject)
      const basis = cached ?? known.failure?.inputs
      for (const subject of basis?.dependencies ?? []) dependencies.add(subject)
      asOf = Math.min(asOf, basis?.asOf ?? asOf)
      if (!cached) continue
      seen.add(cached)
      for (const stamp of cached.stamps ?? []) stamps.push(stamp)
      hasMiss ||= cached.missingIdTypes !== 0
      // A refresh replaces an input without invalidating it, so the result lasts only until one is due.
      freshUntil = Math.min(
        freshUntil,
        cached.refreshAt,
        loader.usesMemory ? now + loader.memoryTtl : Infinity,
      )
    }
    // Its reader has given up on it, as after a timeout of its own.
    if (this.ticks.some((tick) => !tick.isReleased)) reason ??= 'unfinished read'
    if (freshUntil <= now) reason ??= 'uncached value'
    return {
      dependencies: [...dependencies],
      freshUntil,
      asOf,
      stamps: stamps.length > 0 ? stamps : undefined,
      cacheable: reason === undefined,
      reason,
      outsideCause,
      hasMiss,
      stale,
      position,
    }
  }
}

function reasonIn({ variant, id, known }: Read, cached: Cached | undefined): Reason | undefined {
  if (!variant.loader.shared) return 'unshared loader'
  if (known.from === 'failed') return 'failed read'
  if (known.from === 'stale') return 'stale value'
  if (known.batch && known.value === undefined) return 'unfinished read'
  if (!cached) return 'primed value'
  // The request's memo has answered with the miss of the ID in another JavaScript type.
  return missAppliesTo(cached, id) ? undefined : 'uncached value'
}

/** The IDs of a derived loader share their inner loaders, and so the batches, the memo and what is primed. */
function outsideCauseOf({ id, known }: Read, cached: (Cached & { terms?: Terms }) | undefined): OutsideCause {
  const failure = known.from === 'failed' || known.from === 'stale' ? known.failure : undefined
  if (failure) return failure.of === 'id' ? undefined : failure.of
  if (!cached) return known.batch ? undefined : 'batch'
  return missAppliesTo(cached, id) ? cached.terms?.outsideCause : 'batch'
}
