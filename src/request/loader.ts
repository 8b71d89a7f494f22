import DataLoader from 'dataloader'
import { isThenable, obtain } from '../collections.js'
import { FreshloaderError, isError, kindOf } from '../errors.js'
import type { Guard } from '../invalidation/guard.js'
import type { Answer, BoundLoader, Item, StaleInfo, View } from '../read/parts.js'
import { type Reader, readsMemory } from '../read/reader.js'
import { type Args, argsOf, EMPTY_ARGS, keptId, type Variant, variantOf } from '../read/variant.js'
import { EVERYTHING, isWide, keyIn, widen } from '../values/subjects.js'

/** An ID that the request has asked for and memory could not answer, or that it primed. */
class Ask implements Item {
  /** Undefined until there is one. A missing ID is `null`. */
  value: unknown = undefined
  promise: Promise<unknown> | undefined = undefined
  stale: StaleInfo | undefined = undefined
  sent = false

  constructor(
    readonly id: unknown,
    readonly key: string,
  ) {}
}

/** On a memory hit the memo holds the entry itself, which saves an allocation. */
type Known = Ask | { readonly value: unknown }

const enqueue = DataLoader.prototype.load

/**
 * One request's loader for one variant. The one that resolvers see has no arguments, and owns the others.
 * DataLoader decides when a batch leaves and releases its results together. Its own cache is off: `get` needs
 * values rather than promises, and an invalidation has to reach the memo.
 */
export class RequestLoader extends DataLoader<unknown, unknown> {
  private readonly memo = new Map<string, Known>()
  private readonly guard: Guard
  private variants: Map<string, RequestLoader> | undefined
  /** Set on first use, so that a bad scope fails a read rather than the access to `loaders.name`. */
  private variant: Variant | undefined
  private inMemory = false
  /** How far the memo has followed this server's own invalidations. */
  private seen: number

  constructor(
    private readonly reader: Reader,
    private readonly loader: BoundLoader,
    private readonly view: View,
  ) {
    super((known) => this.dispatch(known as readonly Known[]), {
      cache: false,
      name: loader.displayName,
      batchScheduleFn: loader.batchScheduleFn,
    })
    this.guard = reader.parts.coherence.guard
    this.seen = this.guard.localCount
  }

  get(id: unknown, args?: unknown): unknown {
    return this.with(args).getOne(id)
  }

  getMany(ids: ArrayLike<unknown>, args?: unknown): unknown {
    const variant = this.with(args)
    const results = this.listOf(ids).map((id) => variant.getOne(id))
    return results.some((result) => result instanceof Promise) ? withErrors(results) : results
  }

  override load(id: unknown, args?: unknown): Promise<unknown> {
    return this.with(args).loadOne(id)
  }

  override loadMany(ids: ArrayLike<unknown>, args?: unknown): Promise<unknown[]> {
    const variant = this.with(args)
    return withErrors(this.listOf(ids).map((id) => variant.loadOne(id)))
  }

  override prime(id: unknown, value: unknown, args?: unknown): this {
    const key = this.loader.keyOf(id)
    const memo = this.with(args).currentMemo()
    if (memo.has(key)) return this
    const ask = new Ask(id, key)
    ask.sent = true
    if (isError(value) || isThenable(value)) {
      ask.promise = isError(value) ? Promise.reject(value) : Promise.resolve(value)
      ask.promise.catch(() => {})
    } else ask.value = value ?? null
    memo.set(key, ask)
    return this
  }

  override clear(id: unknown): this {
    if (id === null || id === undefined) return this
    const key = this.loader.keyOf(id)
    for (const { memo } of this.family()) memo.delete(key)
    return this
  }

  override clearAll(): this {
    for (const { memo } of this.family()) memo.clear()
    return this
  }

  staleInfo(id: unknown, args?: unknown): StaleInfo | undefined {
    const known = this.with(args).memo.get(this.loader.keyOf(id))
    return known instanceof Ask ? known.stale : undefined
  }

  private getOne(id: unknown): unknown {
    const key = this.loader.keyOf(id)
    const known = this.recall(id, key) ?? this.ask(id, key)
    return known.value !== undefined ? known.value : (known as Ask).promise
  }

  private loadOne(id: unknown): Promise<unknown> {
    const key = this.loader.keyOf(id)
    const known = this.recall(id, key)
    return known ? enqueue.call(this, known) : (this.ask(id, key).promise as Promise<unknown>)
  }

  private recall(id: unknown, key: string): Known | undefined {
    const { loader, view, reader } = this
    const memo = this.currentMemo()
    const known = memo.get(key)
    if (known !== undefined) return known
    const variant = this.variant as Variant
    if (loader.refresh?.keepWarmFor) reader.refresher.keepWarm(variant, { id: keptId(loader, id), key })
    const entry = this.inMemory ? reader.fromMemory(variant, id, key, view) : undefined
    if (entry === undefined) return undefined
    memo.set(key, entry)
    if (view.listener) {
      reader.parts.events.tell(view.listener, { type: 'hit', loader: loader.name, level: 'memory', count: 1 })
    }
    return entry
  }

  private ask(id: unknown, key: string): Ask {
    const ask = new Ask(keptId(this.loader, id), key)
    this.memo.set(key, ask)
    ask.promise = enqueue.call(this, ask)
    return ask
  }

  private async dispatch(batch: readonly Known[]): Promise<unknown[]> {
    const asks: Ask[] = []
    const positions: number[] = []
    const results = batch.map((known, position) => {
      if (!(known instanceof Ask) || known.value !== undefined) return known.value
      if (known.sent) return known.promise
      known.sent = true
      asks.push(known)
      positions.push(position)
      return undefined
    })
    if (asks.length === 0) return results
    const answers = await this.reader.read(this.variant as Variant, asks, this.view)
    for (let index = 0; index < asks.length; index++) {
      results[positions[index] as number] = this.settle(asks[index] as Ask, answers[index] as Answer)
    }
    return results
  }

  /** Returns what DataLoader is to resolve the ask with. It rejects with a result that is an Error. */
  private settle(ask: Ask, answer: Answer): unknown {
    if (answer.from !== 'failed') {
      if (answer.from === 'stale') ask.stale = answer.info
      ask.value = answer.value
      return answer.value
    }
    const { reason, of } = answer.failure
    if (of === 'batch' && this.memo.get(ask.key) === ask) this.memo.delete(ask.key)
    return reason instanceof Error ? reason : Promise.reject(reason)
  }

  /** The loader for these arguments. */
  private with(given: unknown): RequestLoader {
    const args = argsOf(this.loader, given)
    if (args.text === EMPTY_ARGS.text) return this.variant ? this : this.bind(EMPTY_ARGS)
    this.variants ??= new Map()
    return obtain(this.variants, args.text, () =>
      new RequestLoader(this.reader, this.loader, this.view).bind(args),
    )
  }

  private bind(args: Args): this {
    const { loader, view } = this
    this.variant = variantOf(loader, args, loader.scope?.(view.context ?? {}))
    this.inMemory = readsMemory(this.variant, view.mode)
    return this
  }

  /** `invalidate` does not know which request called it, so every request drops what this server invalidates. */
  private currentMemo(): Map<string, Known> {
    const { guard, memo, loader } = this
    if (this.seen === guard.localCount) return memo
    // The memo does not record dependencies. Memory does, and answers again for what is unaffected.
    if (loader.dependsOn || loader.tags) memo.clear()
    for (const subject of guard.localSince(this.seen)) {
      if (subject !== EVERYTHING && widen(subject) !== loader.subject) continue
      if (isWide(subject)) memo.clear()
      else memo.delete(keyIn(subject))
    }
    this.seen = guard.localCount
    return memo
  }

  private family(): RequestLoader[] {
    return [this, ...(this.variants?.values() ?? [])]
  }

  /** Checks all IDs before any is asked for, or a throw would leave promises that nobody handles. */
  private listOf(ids: ArrayLike<unknown>): unknown[] {
    if (typeof ids !== 'object' || typeof ids?.length !== 'number') {
      const message = `Expected an array of IDs but got ${kindOf(ids)}. For one ID, use load or get.`
      throw new FreshloaderError('INVALID_ID', message, { loader: this.loader.name })
    }
    const list = Array.from(ids)
    for (const id of list) this.loader.keyOf(id)
    return list
  }
}

function withErrors(results: readonly unknown[]): Promise<unknown[]> {
  return Promise.all(
    results.map((result) => (result instanceof Promise ? result.catch((error) => error) : result)),
  )
}
