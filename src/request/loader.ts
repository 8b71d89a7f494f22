import DataLoader from 'dataloader'
import { isThenable, obtain } from '../collections.js'
import type { BoundLoader } from '../definition/bound-loader.js'
import { missAppliesTo } from '../definition/ids.js'
import { type ReadMode, readsMemory } from '../definition/read-mode.js'
import type { StaleInfo } from '../definition/request-types.js'
import { type Args, argsOf, EMPTY_ARGS, keptId, type Variant, variantOf } from '../definition/variant.js'
import { FreshloaderError, isError, kindOf } from '../errors.js'
import type { Entry } from '../memory/entry.js'
import { Ask, Batch } from '../read/batch.js'
import type { Known, Read } from '../read/observer.js'
import type { Reader } from '../read/reader.js'
import type { RequestState } from '../read/request-state.js'
import { Template } from '../values/template.js'
import { Memo } from './memo.js'
import { handled, resultOf, Tick } from './tick.js'

/** Reading the clock costs as much as the rest of a hit, so a few hits in one tick share a reading. */
const HITS_PER_READING = 32

/** From this length, looking an ID up in memory costs less than checking its characters. */
const LONG_ID = 16

/** One request's loader for one variant. The one that resolvers see has no arguments, and owns the others. */
export class RequestLoader {
  name: string | null
  private readonly memo: Memo
  private variants: Map<string, RequestLoader> | undefined
  /** Set on first use, so that a bad scope fails a read rather than the access to `loaders.name`. */
  private variant: Variant | undefined
  private withoutArgs: RequestLoader | undefined
  private inMemory = false
  /** Keys that the request reads from the source, because it has cleared them. All variants share the set. */
  private cleared: Set<string> | undefined
  /** By read mode. Only cleared keys have another mode than the request's. */
  private readonly ticks: Partial<Record<ReadMode, Tick>> = {}
  private now = 0
  private nowGoodFor = 0
  private nowTaken = 0

  constructor(
    private readonly reader: Reader,
    readonly loader: BoundLoader,
    readonly request: RequestState,
  ) {
    this.name = loader.displayName
    this.memo = new Memo(loader, reader.guard, request.outer !== undefined)
  }

  // A hit, from top to bottom.

  get(id: unknown, args?: unknown): unknown {
    return this.with(args).getOne(id)
  }

  load(id: unknown, args?: unknown, list?: unknown): Promise<unknown> {
    // `ids.map(loader.load, loader)` passes an index and the list, which DataLoader ignores.
    return this.with(Array.isArray(list) ? undefined : args).loadOne(id)
  }

  private getOne(id: unknown): unknown {
    const key = this.keyOf(id)
    const known = this.copyIfNeeded(this.findCached(id, key))
    if (known === undefined) return this.ask(id, key)
    if (known.value !== null && known.value !== undefined) return known.value
    // A null that fails a non-null list at once makes graphql-js abandon the promises of the items before it.
    // To prevent that, a null comes as a promise while a batch is open, and any other promise opens a batch.
    if (this.request.openBatches > 0) return Promise.resolve(resultOf(known))
    return known.value === null ? null : this.currentTick().promiseOf(known)
  }

  private loadOne(id: unknown): Promise<unknown> {
    const key = this.keyOf(id)
    const known = this.copyIfNeeded(this.findCached(id, key))
    return known === undefined ? this.ask(id, key) : this.currentTick().promiseOf(known)
  }

  private keyOf(id: unknown): string {
    const { loader } = this
    const isLong = typeof id === 'string' && id.length >= LONG_ID && !loader.cacheKeyFn
    return (isLong && loader.table.literalKey(id)) || loader.keyOf(id)
  }

  private findCached(id: unknown, key: string): Known | undefined {
    const { memo } = this
    const remembered = memo.peek(key)
    if (remembered !== undefined) return this.recordRead(id, key, remembered, 'memo')
    if (!this.inMemory || this.cleared?.has(key)) return undefined
    const entry = this.fromMemory(id, key, this.time())
    // An entry that this request has read stays its answer, even if it has expired since.
    if (entry === undefined) return this.recordRead(id, key, memo.get(key), 'memo')
    if (!memo.addHit(entry)) return this.recordRead(id, key, entry, 'memo')
    entry.use()
    this.loader.hits.add()
    return this.recordRead(id, key, entry, 'memory')
  }

  /** The entry that this request may use, if any. */
  private fromMemory(id: unknown, key: string, now: number): Entry | undefined {
    const variant = this.variant as Variant
    const entry = this.loader.table.fresh(key, variant.key, now)
    if (entry === undefined || !this.request.canUse(entry) || !missAppliesTo(entry, id)) return undefined
    if (now >= entry.refreshAt)
      this.reader.refresher.request(variant, { id: keptId(this.loader, id, key), key })
    return entry
  }

  private time(): number {
    const tick = this.loader.hits.all.tickNumber()
    if (this.nowTaken !== tick || this.nowGoodFor-- === 0) {
      this.now = this.reader.runtime.clock.now()
      this.nowTaken = tick
      this.nowGoodFor = HITS_PER_READING
    }
    return this.now
  }

  private recordRead(
    id: unknown,
    key: string,
    known: Known | undefined,
    from: Read['from'],
  ): Known | undefined {
    const { observer } = this.request
    if (observer.isActive && known) observer.onRead(this.describe(id, key, known, from))
    return known
  }

  copyIfNeeded<Found extends Known | undefined>(known: Found): Found | Known {
    return known?.value instanceof Template ? this.memo.build(known.value) : known
  }

  // A miss.

  private ask(id: unknown, key: string): Promise<unknown> {
    const kept = keptId(this.loader, id, key)
    const tick = this.currentTick(this.cleared?.has(key) ? 'source-only' : undefined)
    const known = this.memo.all()
    const ask = new Ask(kept, key, tick.batch, this.memo.checkpoint)
    known.set(key, ask)
    const promise = tick.add(ask)
    this.recordRead(id, key, ask, 'batch')
    return promise
  }

  private currentTick(mode = this.request.mode): Tick {
    const { ticks } = this
    ticks[mode] ??= new Tick(
      new Batch(this.variant as Variant, this.request, 'awaited', mode),
      this.memo,
      (batch, asks) => {
        ticks[mode] = undefined
        return asks.length > 0
          ? this.reader.read(batch, asks, (ask, now) => this.fromMemory(ask.id, ask.key, now))
          : undefined
      },
    )
    this.request.observer.onWait(ticks[mode])
    return ticks[mode]
  }

  // The rest of a loader's methods.

  getMany(ids: ArrayLike<unknown>, args?: unknown): unknown {
    const variant = this.with(args)
    const results = this.listOf(ids).map((id) => variant.getOne(id))
    return results.some((result) => result instanceof Promise) ? withErrors(results) : results
  }

  loadMany(ids: ArrayLike<unknown>, args?: unknown): Promise<unknown[]> {
    const variant = this.with(args)
    return withErrors(this.listOf(ids).map((id) => variant.loadOne(id)))
  }

  prime(id: unknown, value: unknown, args?: unknown): this {
    const key = this.loader.keyOf(id)
    const { memo } = this.with(args)
    if (memo.get(key)) return this
    const promise = isError(value)
      ? Promise.reject(value)
      : isThenable(value)
        ? Promise.resolve(value)
        : undefined
    if (promise) handled(promise)
    memo
      .all()
      .set(key, { value: promise ? undefined : (value ?? null), promise, checkpoint: memo.checkpoint })
    return this
  }

  clear(id: unknown): this {
    if (id === null || id === undefined) return this
    const key = this.loader.keyOf(id)
    for (const { memo } of this.family()) memo.delete(key)
    if (!this.loader.shared) return this
    this.cleared ??= new Set()
    this.cleared.add(key)
    for (const variant of this.family()) variant.cleared = this.cleared
    return this
  }

  clearAll(): this {
    for (const { memo } of this.family()) memo.clear()
    return this
  }

  staleInfo(id: unknown, args?: unknown): StaleInfo | undefined {
    const known = this.with(args).memo.peek(this.loader.keyOf(id))
    return known?.value === undefined ? undefined : known.stale
  }

  get hasArgs(): boolean {
    return this.variant?.args !== EMPTY_ARGS.value
  }

  /** What any variant has read so far, for an observer that comes late. Of a hit, only the key is left. */
  *pastReads(): Iterable<Read> {
    for (const one of this.family()) {
      for (const [key, known] of one.memo.all()) {
        if (known instanceof Ask) yield one.describe(known.id, key, known, 'batch')
        else if (known.cached) yield one.describe(undefined, key, known, 'memory')
      }
    }
  }

  private describe(id: unknown, key: string, known: Known, from: Read['from']): Read {
    const position = known.checkpoint?.position ?? this.reader.guard.position
    return {
      variant: this.variant as Variant,
      mode: this.request.mode,
      id,
      key,
      known,
      from,
      position,
      reader: this,
    }
  }

  /** The loader for these arguments. */
  private with(given: unknown): RequestLoader {
    return (given === undefined && this.withoutArgs) || this.find(given)
  }

  private find(given: unknown): RequestLoader {
    const args = argsOf(this.loader, given)
    const found =
      args.text === EMPTY_ARGS.text ? (this.variant ? this : this.bind(EMPTY_ARGS)) : this.child(args)
    // With `normalizeArgs`, no arguments may mean other ones each time.
    if (args === EMPTY_ARGS) this.withoutArgs = found
    return found
  }

  private child(args: Args): RequestLoader {
    this.variants ??= new Map()
    return obtain(this.variants, args.text, () =>
      new RequestLoader(this.reader, this.loader, this.request).bind(args, this.cleared),
    )
  }

  private bind(args: Args, cleared = this.cleared): this {
    this.cleared = cleared
    const { loader, request } = this
    try {
      const scope = loader.scope && (request.outer?.scope ?? loader.scope(request.context ?? {}))
      this.variant = variantOf(loader, args, scope)
    } catch (thrown) {
      // A resolver may catch it, and its answer then holds for this viewer alone.
      request.observer.onUncacheable()
      throw thrown
    }
    this.inMemory = readsMemory(loader, request.mode)
    return this
  }

  private family(): RequestLoader[] {
    return [this, ...(this.variants?.values() ?? [])]
  }

  /** Checks all IDs before any is asked for, one by one, because a client can send `{ length: 1e9 }`. */
  private listOf(ids: ArrayLike<unknown>): unknown[] {
    if (typeof ids !== 'object' || typeof ids?.length !== 'number') {
      const message = `Expected an array of IDs but got ${kindOf(ids)}. For one ID, use load or get.`
      throw new FreshloaderError('INVALID_ID', message, { loader: this.loader.name })
    }
    const list: unknown[] = []
    for (let index = 0; index < ids.length; index++) {
      this.loader.keyOf(ids[index])
      list.push(ids[index])
    }
    return list
  }
}

// Libraries test for `instanceof DataLoader`. All of its methods are replaced, so its constructor need not run.
Object.setPrototypeOf(RequestLoader.prototype, DataLoader.prototype)

function withErrors(results: readonly unknown[]): Promise<unknown[]> {
  return Promise.all(
    results.map((result) => (result instanceof Promise ? result.catch((error) => error) : result)),
  )
}
