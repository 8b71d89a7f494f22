import DataLoader from 'dataloader'
import { obtain } from '../collections.js'
import type { BoundLoader } from '../definition/bound-loader.js'
import { Failure, isError } from '../errors.js'
import { Derived, ReadSet } from '../fill/read-set.js'
import type { Batch } from '../read/batch.js'
import type { Reader } from '../read/reader.js'
import type { RequestState } from '../read/request-state.js'
import { Template } from '../values/template.js'
import { RequestLoader } from './loader.js'
import { handled } from './tick.js'

/**
 * The source of a derived loader. All IDs of a fetch read through one inner request, so that their reads make one
 * batch for each loader. Each ID sees those loaders through a view of its own, which notes what it reads.
 */
export function derive(
  reader: Reader,
  batch: Batch,
  ids: readonly unknown[],
  info: { signal: AbortSignal },
): Promise<unknown[]> {
  const { loader, args, scope } = batch.variant
  const request = batch.request.inner(batch.mode, scope)
  const inner = Array.from(
    loader.inputs,
    ([name, input]: [string, BoundLoader]) => [name, new RequestLoader(reader, input, request)] as const,
  )

  const deriveOne = async (id: unknown): Promise<Derived | Failure> => {
    const reads = new ReadSet()
    const loaders = Object.fromEntries(
      inner.map(([name, shared]) => [name, new View(shared, request, reads)]),
    )
    const given = {
      loaders,
      args,
      scope,
      get signal(): AbortSignal {
        return info.signal
      },
    }
    try {
      const value = await loader.derive?.(id, given)
      if (isError(value)) throw value
      return new Derived(value ?? null, reads.inputs(reader.runtime.clock.now()))
    } catch (thrown) {
      // The inner batches hold the reads of all IDs, so their failure is that of the whole fetch.
      const inputs = reads.inputs(0)
      return new Failure(thrown, inputs.outsideCause ?? 'id', inputs)
    }
  }
  return Promise.all(ids.map(deriveOne))
}

/** One derived ID's view of an inner loader. A loader notes a read during the call, so the read set is lent for that long. */
class View {
  private readonly built = new Map<Template, unknown>()

  constructor(
    readonly shared: RequestLoader,
    readonly request: RequestState,
    readonly reads: ReadSet,
  ) {}

  get name(): string | null {
    return this.shared.name
  }

  /** Builds the values that a caller may write to, so that no two IDs share one. */
  own(result: unknown, isList: boolean): unknown {
    if (result instanceof Promise) return handled(result.then((value) => this.own(value, isList)))
    if (isList) return (result as unknown[]).map((item) => this.own(item, false))
    return result instanceof Template ? obtain(this.built, result, () => result.build()) : result
  }
}

// Hits are promises too. An ID whose input is warm would otherwise run ahead, and split the next level's batch.
const METHODS = {
  get: 'load',
  getMany: 'loadMany',
  load: 'load',
  loadMany: 'loadMany',
  prime: 'prime',
  clear: 'clear',
  clearAll: 'clearAll',
  staleInfo: 'staleInfo',
} as const

for (const [name, method] of Object.entries(METHODS)) {
  Object(View.prototype)[name] = function (this: View, ...parameters: unknown[]): unknown {
    this.request.reads = this.reads
    const result = Reflect.apply(this.shared[method], this.shared, parameters)
    return result === this.shared ? this : this.own(result, method === 'loadMany')
  }
}
Object.setPrototypeOf(View.prototype, DataLoader.prototype)
