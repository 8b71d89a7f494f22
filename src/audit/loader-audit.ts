import { type Item, keptId, nameOf, type Variant } from '../definition/variant.js'
import { Failure } from '../errors.js'
import type { Copier } from '../fill/copier.js'
import type { Levels } from '../fill/levels.js'
import type { Cached } from '../memory/entry.js'
import { type Ask, Batch } from '../read/batch.js'
import { type Read, type ReadObserver, RequestObserver } from '../read/observer.js'
import { RequestState } from '../read/request-state.js'
import type { Sources } from '../read/sources.js'
import type { Runtime } from '../runtime.js'
import { Pace } from '../time.js'
import type { ClassRegistry } from '../values/classes.js'
import { flatten, type Tree } from '../values/flatten.js'
import { realValue } from '../values/template.js'
import type { Audit } from './audit.js'
import type { Auditable, Copy } from './auditable.js'

/** Gives the audit its sample of loaders' hits, and the way to look their entries up and fetch them again. */
export class LoaderAudit implements ReadObserver {
  /** For the audit's own requests. Without its inputs, a value would be made again from the same stale entries. */
  readonly ofInputs: ReadObserver = {
    reachesInputs: true,
    onBatch: (variant, asks) => {
      for (const ask of asks) this.sample(variant, ask)
    },
  }
  private readonly state = new RequestState(
    'cache-first',
    -Infinity,
    undefined,
    new RequestObserver([this.ofInputs]),
  )

  constructor(
    private readonly runtime: Runtime,
    private readonly audit: Audit,
    private readonly levels: Levels,
    private readonly copier: Copier,
    private readonly sources: Sources,
    private readonly classes: ClassRegistry,
  ) {}

  onRead(read: Read): void {
    if (read.from === 'memory' && this.audit.picks()) this.sample(read.variant, read)
  }

  onBatch(variant: Variant, asks: readonly Ask[]): void {
    for (const ask of asks)
      if ((ask.from === 'memory' || ask.from === 'store') && this.audit.picks()) this.sample(variant, ask)
  }

  private sample(variant: Variant, { id, key }: Item): void {
    const { loader } = variant
    if (!loader.audit || !loader.shared) return
    this.audit.add(nameOf(variant), { id: keptId(loader, id, key), key }, () => this.auditable(variant))
  }

  private auditable(variant: Variant): Auditable {
    const { name, subject, maxBatchSize } = variant.loader
    return {
      loader: name,
      subject,
      maxBatchSize,
      copies: (items) => this.copies(variant, items),
      fetch: (items) => this.fetch(variant, items),
    }
  }

  private async copies(variant: Variant, items: readonly Item[]): Promise<Copy[][]> {
    const { loader } = variant
    const slots =
      this.levels.storeAccess(loader) === 'open' ? await this.levels.readStore(variant, items) : []
    const now = this.runtime.clock.now()
    const pace = new Pace()
    const copies: Copy[][] = []
    for (const [index, item] of items.entries()) {
      const entry = slots[index]?.entry
      const stored =
        entry && entry.freshFor > 0 && this.copier.fromStore({ loader, now, asOf: now }, item, entry)
      const remembered = loader.table.fresh(item.key, variant.key, now)
      // The store's goes first, because memory knows only when it got its own.
      copies.push([
        ...(stored ? [this.copyOf(variant, stored, entry.age)] : []),
        ...(remembered ? [this.copyOf(variant, remembered, now - remembered.asOf)] : []),
      ])
      if (pace.isDue((entry?.data.length ?? 0) + (remembered?.bytes ?? 0))) await pace.rest()
    }
    return copies
  }

  private async fetch(variant: Variant, items: readonly Item[]): Promise<(Tree | undefined)[]> {
    const { loader } = variant
    const results = await this.sources.fetch(
      new Batch(variant, this.state, 'background', 'source-only'),
      items,
    )
    const now = this.runtime.clock.now()
    const pace = new Pace()
    const trees: (Tree | undefined)[] = []
    for (const [index, item] of items.entries()) {
      const result = results[index]
      // Copied as a miss would be, so that what a class loses in the cache is no difference.
      const fill = this.copier.fromSource({ loader, now, asOf: now }, item, result, false)
      const isKnown = !(fill instanceof Failure) && fill.terms?.cacheable !== false
      trees.push(isKnown ? flatten(realValue(fill.value), this.classes, loader.name) : undefined)
      if (isKnown && pace.isDue(fill.bytes, fill.dependencies.length)) await pace.rest()
    }
    return trees
  }

  private copyOf(variant: Variant, { value, dependencies }: Cached, age: number): Copy {
    const real = realValue(value)
    const tree = flatten(real, this.classes, variant.loader.name)
    return { tree, dependencies, age, rowDepth: rowDepthIn(variant, real) }
  }
}

/** What has an ID or is grouped is a row, whatever its fields look like. */
function rowDepthIn({ loader }: Variant, value: unknown): number | undefined {
  if (loader.groupBy) return 1
  try {
    return loader.idOf(value) === undefined ? undefined : 0
  } catch {
    return undefined
  }
}
