import type { BoundLoader } from '../definition/bound-loader.js'
import { missAppliesTo } from '../definition/ids.js'
import type { StaleInfo } from '../definition/request-types.js'
import type { Variant } from '../definition/variant.js'
import type { Failure } from '../errors.js'
import { idSubject } from '../ids/subjects.js'
import type { Cached } from '../memory/entry.js'

/** Why something that was worked out from reads must not be cached. */
export type Doubt =
  | 'failed read'
  | 'stale value'
  | 'unshared loader'
  | 'primed value'
  | 'unfinished read'
  | 'uncached value'
  | 'other loaders'

/** What a request knew of an ID when it read it: an entry of memory, or something that has or will have a `cached`. */
export interface Reading {
  readonly value?: unknown
  readonly freshUntil?: number
  readonly cached?: (Cached & { readonly inputs?: Inputs | undefined }) | undefined
  readonly from?: string | undefined
  readonly stale?: StaleInfo | undefined
  readonly failure?: Failure | undefined
  readonly batch?: { readonly mode: string }
  /** From before it was read. Absent for an entry that is in memory now. */
  readonly checkpoint?: { readonly position: number } | undefined
}

/** What a value that was worked out from reads takes over from them. */
export interface Inputs extends Pick<Cached, 'dependencies' | 'freshUntil' | 'asOf' | 'stamps'> {
  readonly doubt: Doubt | undefined
  /**
   * Set if an input may have been spoilt by another ID of its batch, or by its request's use of the limit of fetches.
   * What was made from it is then for that request alone.
   */
  readonly outsideCause: Exclude<Failure['of'], 'id'> | undefined
  /** True if an input was missing under one form of its ID, and another form may find it. */
  readonly hasMiss: boolean
  /** Of the first input that was a stale value. */
  readonly stale: StaleInfo | undefined
}

/** A result of `derive`, with what it was made from. */
export class Derived {
  constructor(
    readonly value: unknown,
    readonly inputs: Inputs,
  ) {}
}

/** What hears of a request's reads. */
export interface ReadNotes {
  /** Called with the guard's position whenever the request makes a loader. */
  start(position: number): void
  add(variant: Variant, id: unknown, key: string, reading: Reading): void
  /** The latest read is answered only when this tick is. */
  waitFor(tick: { readonly isReleased: boolean }): void
  distrust(doubt: Doubt): void
}

export interface Read {
  readonly variant: Variant
  readonly id: unknown
  readonly key: string
  readonly reading: Reading
}

/** The reads that went into one derived value or one response. Noting one is cheap, and the work comes at the end. */
export class ReadSet implements ReadNotes {
  /** The guard's position before the first read. */
  position = Infinity
  private readonly reads: Read[] = []
  private readonly ticks: { readonly isReleased: boolean }[] = []
  private doubt: Doubt | undefined = undefined

  start(position: number): void {
    this.position = Math.min(this.position, position)
  }

  add(variant: Variant, id: unknown, key: string, reading: Reading): void {
    this.reads.push({ variant, id, key, reading })
  }

  waitFor(tick: { readonly isReleased: boolean }): void {
    if (this.ticks.at(-1) !== tick) this.ticks.push(tick)
  }

  distrust(doubt: Doubt): void {
    this.doubt ??= doubt
  }

  variantsRead(): Set<Variant> {
    return new Set(this.reads.map(({ variant }) => variant))
  }

  /** Every entry that was read, missing ones too, becomes a dependency, and so do its own dependencies. */
  inputs(now: number): Inputs {
    const dependencies = new Set<string>()
    const seen = new Set<Cached>()
    const stamps: (readonly [string, string])[] = []
    let { doubt } = this
    let outsideCause: Inputs['outsideCause']
    let stale: StaleInfo | undefined
    let hasMiss = false
    let freshUntil = Infinity
    let asOf = Infinity
    for (const { variant, id, key, reading } of this.reads) {
      const { loader } = variant
      const cached = reading.freshUntil === undefined ? reading.cached : (reading as Cached)
      doubt ??= doubtOf(loader, id, reading, cached)
      if (outsideCause !== 'request') outsideCause = outsideCauseOf(id, reading, cached) ?? outsideCause
      if (cached && seen.has(cached)) continue
      stale ??= reading.stale
      dependencies.add(idSubject(loader.subject, key)).add(loader.subject)
      const origin = cached ?? reading.failure?.inputs
      for (const subject of origin?.dependencies ?? []) dependencies.add(subject)
      asOf = Math.min(asOf, origin?.asOf ?? asOf)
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
    if (this.ticks.some((tick) => !tick.isReleased)) doubt ??= 'unfinished read'
    if (freshUntil <= now) doubt ??= 'uncached value'
    return {
      dependencies: [...dependencies],
      freshUntil,
      asOf,
      stamps: stamps.length > 0 ? stamps : undefined,
      doubt,
      outsideCause,
      hasMiss,
      stale,
    }
  }
}

function doubtOf(
  loader: BoundLoader,
  id: unknown,
  { from, batch, value }: Reading,
  cached: Cached | undefined,
): Doubt | undefined {
  if (!loader.shared) return 'unshared loader'
  if (from === 'failed') return 'failed read'
  if (from === 'stale') return 'stale value'
  if (batch && value === undefined) return 'unfinished read'
  if (!cached) return 'primed value'
  // The request's memo has answered with the miss of another form of the ID.
  return missAppliesTo(cached, id) ? undefined : 'uncached value'
}

/** The IDs of a derived loader share their inner loaders, and so the batches, the memo and what is primed. */
function outsideCauseOf(id: unknown, reading: Reading, cached: Reading['cached']): Inputs['outsideCause'] {
  const failure = reading.from === 'failed' || reading.from === 'stale' ? reading.failure : undefined
  if (failure) return failure.of === 'id' ? undefined : failure.of
  if (!cached) return reading.batch ? undefined : 'batch'
  return missAppliesTo(cached, id) ? cached.inputs?.outsideCause : 'batch'
}
