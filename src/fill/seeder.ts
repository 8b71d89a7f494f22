import { isPlainObject, obtain, toList } from '../collections.js'
import type { BoundLoader } from '../definition/bound-loader.js'
import { invalid } from '../definition/check.js'
import { fillsMemory, type ReadMode } from '../definition/read-mode.js'
import { argsOf, itemOf, type Variant, variantOf } from '../definition/variant.js'
import { Failure, FreshloaderError, kindOf, quote } from '../errors.js'
import type { Checkpoint } from '../invalidation/guard.js'
import { unknownLoader } from '../invalidation/targets.js'
import type { Runtime } from '../runtime.js'
import { Pace } from '../time.js'
import { realValue } from '../values/template.js'
import type { Copier, Fill } from './copier.js'
import type { Levels } from './levels.js'

/** Caches the rows inside fetched values under the loaders that the option `seeds` names. */
export class Seeder {
  constructor(
    private readonly runtime: Runtime,
    private readonly loaders: ReadonlyMap<string, BoundLoader>,
    private readonly copier: Copier,
    private readonly levels: Levels,
  ) {}

  /** The checkpoint is that of the fetch, so a row that was invalidated while it ran is left out. Never rejects. */
  async seed(from: Variant, fetched: readonly Fill[], checkpoint: Checkpoint, mode: ReadMode): Promise<void> {
    const { levels } = this
    const offers: Promise<unknown>[] = []
    for (const { variant, fills } of await this.rowsIn(from, fetched, mode)) {
      const { loader } = variant
      const now = this.runtime.clock.now()
      const absent = [...fills.values()].filter(
        (fill) => !loader.table.fresh(fill.item.key, variant.key, now),
      )
      if (fillsMemory(loader, mode)) await levels.rememberAll(variant, absent, checkpoint)
      if (levels.storeAccess(loader, mode) !== 'open' || absent.length === 0) continue
      // The store's failures have been reported.
      offers.push(levels.offer(variant, absent, checkpoint, false).catch(() => {}))
    }
    await Promise.all(offers)
  }

  private async rowsIn(
    from: Variant,
    fetched: readonly Fill[],
    mode: ReadMode,
  ): Promise<Iterable<{ variant: Variant; fills: Map<string, Fill> }>> {
    const place = { loader: from.loader.name, path: 'seeds' }
    const byLoader = new Map<string, { variant: Variant; fills: Map<string, Fill> }>()
    const now = this.runtime.clock.now()
    const pace = new Pace()
    for (const { item, value, asOf } of fetched) {
      try {
        const rowsByLoader = value === null ? {} : from.loader.seeds?.(realValue(value), item.id)
        if (!isPlainObject(rowsByLoader)) {
          throw invalid(place, `Expected "seeds" to return rows by loader, but got ${kindOf(rowsByLoader)}.`)
        }
        for (const [name, rows] of Object.entries(rowsByLoader)) {
          const { variant, fills } = obtain(byLoader, name, () => ({
            variant: this.variantFor(from, name),
            fills: new Map(),
          }))
          const { loader } = variant
          const toStore = this.levels.storeAccess(loader, mode) !== 'unused'
          for (const row of toList(rows)) {
            if (row === null || row === undefined) continue
            const seeded = itemOf(loader, loader.idOf(row))
            const fill = this.copier.fromSource({ loader, now, asOf }, seeded, row, toStore)
            if (fill instanceof Failure) throw fill.reason
            fills.set(fill.item.key, fill)
            if (pace.isDue(fill.bytes, fill.dependencies.length)) await pace.rest()
          }
        }
      } catch (thrown) {
        this.runtime.observers.reportThrown('"seeds"', thrown, from.loader.name)
      }
    }
    return byLoader.values()
  }

  private variantFor(from: Variant, name: string): Variant {
    const loader = this.loaders.get(name)
    if (!loader) throw unknownLoader(name, this.loaders.keys(), from.loader.name)
    if (
      !loader.shared ||
      loader.groupBy ||
      loader.derive ||
      (loader.scope && loader.scope !== from.loader.scope)
    ) {
      throw invalid(
        { loader: from.loader.name, path: 'seeds' },
        `Cannot seed ${quote(name)}. It must be shared, not derived, hold single rows, and have no scope or the same scope function.`,
      )
    }
    if (from.loader.scope && !loader.scope && !from.loader.seedsArePublic) {
      const message =
        `It has a scope, but seeds ${quote(name)}, which has none, so every viewer can read those rows. Give that ` +
        'loader the same "scope" function, or set "seedsArePublic: true" here if the rows are the same for all.'
      this.runtime.observers.reportOnce(
        new FreshloaderError('INVALID_SCOPE', message, { loader: from.loader.name }),
      )
    }
    return variantOf(loader, argsOf(loader, undefined), loader.scope ? from.scope : undefined)
  }
}
