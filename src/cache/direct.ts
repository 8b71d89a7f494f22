import { chunks } from '../collections.js'
import type { Item, Variant } from '../definition/variant.js'
import { Failure } from '../errors.js'
import type { Copier, Fill } from '../fill/copier.js'
import { type Levels, storeOutOfReach } from '../fill/levels.js'
import { idSubject } from '../ids/subjects.js'
import type { Coherence } from '../invalidation/coherence.js'
import type { Checkpoint } from '../invalidation/guard.js'
import type { Cached } from '../memory/entry.js'
import { Batch } from '../read/batch.js'
import type { RequestObserver } from '../read/observer.js'
import { RequestState } from '../read/request-state.js'
import type { Sources } from '../read/sources.js'
import type { Runtime } from '../runtime.js'
import { detached, Pace } from '../time.js'
import { realValue } from '../values/template.js'

/** What the cache holds for an ID: a value, the knowledge that there is none, or nothing. */
export type Peeked<Value> =
  | { readonly status: 'hit'; readonly value: Value; readonly level: 'memory' | 'store' }
  | { readonly status: 'missing'; readonly level: 'memory' | 'store' }
  | { readonly status: 'absent' }

/** The entries that one operation works on. */
export interface Selection {
  readonly variant: Variant
  readonly items: readonly Item[]
  readonly ttl: number | undefined
}

/** Operations on entries from outside a request's loaders. */
export class Direct {
  constructor(
    private readonly runtime: Runtime,
    private readonly coherence: Coherence,
    private readonly levels: Levels,
    private readonly copier: Copier,
    private readonly sources: Sources,
    private readonly unattributed: RequestObserver,
  ) {}

  async peek({ variant, items }: Selection): Promise<Peeked<NonNullable<unknown>>[]> {
    const { loader } = variant
    const request = new RequestState('cache-first', await this.coherence.horizon())
    const now = this.runtime.clock.now()
    const { position } = this.coherence.guard
    const inMemory = items.map((item) => {
      const entry = loader.table.fresh(item.key, variant.key, now)
      return entry && request.canUse(entry) ? entry : undefined
    })
    const found: (Cached | undefined)[] = [...inMemory]
    const open = [...items.entries()].filter(([index]) => !found[index])
    try {
      const wanted = open.map(([, item]) => item)
      const slots =
        open.length > 0 && this.needsStore(variant) ? await this.levels.readStore(variant, wanted) : []
      for (const [at, [index, item]] of open.entries()) {
        const entry = slots[at]?.entry
        if (entry && entry.freshFor > 0)
          found[index] = this.copier.fromStore({ loader, now, asOf: now }, item, entry)
      }
    } catch (error) {
      if (this.runtime.settings.onStoreError === 'fail') throw error
    }
    return items.map(({ id, key }, index): Peeked<NonNullable<unknown>> => {
      const cached = found[index]
      this.unattributed.onRead({
        variant,
        mode: 'cache-first',
        id,
        key,
        known: { cached },
        from: 'memo',
        position,
      })
      if (!cached) return { status: 'absent' }
      const value = realValue(cached.value)
      const level = inMemory[index] ? 'memory' : 'store'
      return value === null || value === undefined
        ? { status: 'missing', level }
        : { status: 'hit', value, level }
    })
  }

  async set(selection: Selection, values: readonly unknown[]): Promise<boolean> {
    return this.replace(selection, ...(await this.beginWith(selection, values)))
  }

  /** The checkpoint is taken before the write, so a writer that overlaps another one only invalidates. */
  async writeThrough<Value>(
    selection: Selection,
    write: () => Promise<readonly Value[]>,
  ): Promise<{ values: readonly Value[]; delivered: boolean }> {
    const checkpoint = await this.begin()
    const asOf = this.runtime.clock.now()
    let values: readonly Value[]
    try {
      values = await write()
    } catch (thrown) {
      // It may have committed all the same.
      await this.replace(selection, [], checkpoint)
      throw thrown
    }
    const fills = (await this.copy(selection, values, asOf)).filter((_, index) => values[index] !== undefined)
    return { values, delivered: await this.replace(selection, fills, checkpoint) }
  }

  /** Fetches first, so that an ID whose fetch fails keeps its entry. */
  async refresh(selection: Selection): Promise<{ values: unknown[]; delivered: boolean }> {
    // Its values come from the source, so nothing says when a response that used them would be out of date.
    this.unattributed.onUncacheable()
    const { variant, items } = selection
    const checkpoint = await this.begin()
    const asOf = this.runtime.clock.now()
    const batch = new Batch(variant, new RequestState())
    const parts = chunks(items, variant.loader.maxBatchSize)
    const fetched = await detached(() => Promise.all(parts.map((part) => this.sources.fetch(batch, part))))
    const results = await this.copy(selection, fetched.flat(), asOf)
    const fills = results.filter(isFill)
    const succeeded = { ...selection, items: fills.map((fill) => fill.item) }
    const delivered = await this.replace(succeeded, fills, checkpoint)
    return { values: results.map((result) => (isFill(result) ? realValue(result.value) : result)), delivered }
  }

  /** Fetches past every level, keeps nothing, and gives what the values depend on. Rejects if one fails. */
  async dependenciesNow(selection: Selection): Promise<string[]> {
    const batch = new Batch(selection.variant, new RequestState('source-only'))
    const copies = await this.copy(selection, await this.sources.fetch(batch, selection.items), 0)
    throwFailure(copies)
    return copies.filter(isFill).flatMap(({ dependencies }) => dependencies)
  }

  async setIfAbsent(selection: Selection, values: readonly unknown[]): Promise<boolean[]> {
    const { variant } = selection
    const { loader } = variant
    const { clock } = this.runtime
    const [copies, checkpoint] = await this.beginWith(selection, values)
    throwFailure(copies)
    const isAbsent = (fill: Fill): boolean => !loader.table.fresh(fill.item.key, variant.key, clock.now())

    let accepted = new Set(copies.filter(isFill).filter((fill) => fill.freshFor > 0 && isAbsent(fill)))
    if (accepted.size > 0 && this.needsStore(variant)) {
      accepted = await this.levels.offer(variant, [...accepted], checkpoint, false)
    }
    return copies.map((fill) => {
      if (!isFill(fill) || !accepted.has(fill) || (!loader.usesStore && !isAbsent(fill))) return false
      if (loader.usesMemory) this.levels.remember(variant, fill, checkpoint, clock.now())
      return true
    })
  }

  /** Catches up first, or older records of the log would look like writes that overlap this one. */
  private async begin(): Promise<Checkpoint> {
    await this.coherence.log.catchUp()
    return { position: this.coherence.guard.position, owner: {} }
  }

  /** For values that were read before the call. It leaves out those that this server invalidates until it has begun. */
  private async beginWith(
    selection: Selection,
    values: readonly unknown[],
  ): Promise<[(Fill | Failure | undefined)[], Checkpoint]> {
    const called = { position: this.coherence.guard.position, isLocal: true }
    const copies = await this.copy(selection, values, this.runtime.clock.now())
    const checkpoint = await this.begin()
    const isOvertaken = (copy: Fill | Failure): boolean =>
      isFill(copy) && this.levels.isOvertaken(selection.variant, copy, called)
    return [copies.map((copy) => (isOvertaken(copy) ? undefined : copy)), checkpoint]
  }

  private async copy(
    selection: Selection,
    values: readonly unknown[],
    asOf: number,
  ): Promise<(Fill | Failure)[]> {
    const { loader } = selection.variant
    const copying = { loader, now: this.runtime.clock.now(), asOf, ttl: selection.ttl }
    const pace = new Pace()
    const copies: (Fill | Failure)[] = []
    for (const [index, item] of selection.items.entries()) {
      const value = values[index] ?? (loader.groupBy ? [] : null)
      const copy = this.copier.fromSource(copying, item, value, loader.usesStore)
      copies.push(copy)
      if (isFill(copy) && pace.isDue(copy.bytes, copy.dependencies.length)) await pace.rest()
    }
    return copies
  }

  /** Invalidates the IDs, then caches the fills that nobody else's invalidation has overtaken. */
  private replace(
    { variant, items }: Selection,
    copies: readonly (Fill | Failure | undefined)[],
    checkpoint: Checkpoint,
  ): Promise<boolean> {
    const { coherence, levels } = this
    const { shutdown } = this.runtime
    const { loader } = variant
    const { ids } = loader
    const rows = copies.filter(isFill).map((fill) => realValue(fill.value))
    const keys = [
      ...items.flatMap(({ id }) => ids.targetKeys(id)),
      ...rows.flatMap((row) => ids.keysOfRow(row)),
    ]
    const subjects = new Set(keys.map((key) => idSubject(loader.subject, key)))
    return coherence.guard.withRoomFor(subjects.size, async () => {
      const delivered = await shutdown.track(coherence.invalidate([...subjects], checkpoint.owner))
      // Of two values for one ID, the later wins.
      const fills = [...new Map(copies.filter(isFill).map((fill) => [fill.item.key, fill])).values()]
      if (loader.usesMemory) await levels.rememberAll(variant, fills, checkpoint)
      if (levels.storeAccess(loader) === 'open' && fills.length > 0) {
        // A failure has been reported, and leaves a miss.
        await Promise.allSettled([shutdown.track(levels.offer(variant, fills, checkpoint, true))])
      }
      // Only now, so that a value that cannot be cached does not leave the old one in place.
      throwFailure(copies)
      return delivered
    })
  }

  /** Throws STORE_FAILED if the loader needs the store, and it is out of reach. */
  private needsStore({ loader }: Variant): boolean {
    const access = this.levels.storeAccess(loader)
    if (access === 'out of step') throw storeOutOfReach(loader)
    return access === 'open'
  }
}

function isFill(copy: Fill | Failure | undefined): copy is Fill {
  return copy !== undefined && !(copy instanceof Failure)
}

function throwFailure(copies: readonly unknown[]): void {
  for (const copy of copies) if (copy instanceof Failure) throw copy.reason
}
