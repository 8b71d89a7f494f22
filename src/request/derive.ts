import DataLoader from 'dataloader'
import { obtain } from '../collections.js'
import type { SourceFunction } from '../definition/loader-settings.js'
import { Failure, isError } from '../errors.js'
import { Sourced } from '../fill/sourced.js'
import type { Batch } from '../read/batch.js'
import { type ReadObserver, RequestObserver } from '../read/observer.js'
import type { Reader } from '../read/reader.js'
import { RequestState } from '../read/request-state.js'
import { Template } from '../values/template.js'
import { RequestLoader } from './loader.js'
import { ReadSet } from './read-set.js'
import { handled } from './tick.js'

/**
 * The source of a derived loader. All IDs of a fetch read through one inner request, so that their reads make one
 * batch for each loader. That request gets no context, since its results are shared.
 */
export function derivation(reader: Reader, always: readonly ReadObserver[]): SourceFunction {
  return (ids, info, caller) => {
    const { variant, mode, request: outer } = caller as Batch
    const { loader, args, scope } = variant
    const calling = new Calling()
    const observer = new RequestObserver([calling, ...always, ...outer.observer.forInputs])
    const request = new RequestState(mode, outer.horizon, undefined, observer, {
      request: outer.outer?.request ?? outer,
      scope,
    })
    const inputs = Array.from(
      loader.inputs,
      ([name, input]) => [name, new RequestLoader(reader, input, request)] as const,
    )

    const deriveOne = async (id: unknown): Promise<Sourced | Failure> => {
      const reads = new ReadSet()
      const given = {
        loaders: Object.fromEntries(inputs.map(([name, shared]) => [name, new View(shared, calling, reads)])),
        args,
        scope,
        get signal(): AbortSignal {
          return info.signal
        },
      }
      try {
        const value = await loader.derive?.(id, given)
        if (isError(value)) throw value
        return new Sourced(value ?? null, reads.terms(reader.runtime.clock.now()))
      } catch (thrown) {
        // The inner batches hold the reads of all IDs, so their failure is that of the whole fetch.
        const terms = reads.terms(0)
        return new Failure(thrown, terms.outsideCause ?? 'id', terms)
      }
    }
    return Promise.all(ids.map(deriveOne))
  }
}

/** Gives each read of the inner request to the ID whose view is being called. A loader tells of a read during the call. */
class Calling implements ReadObserver {
  reads: ReadSet | undefined
  readonly onRead: ReadSet['onRead'] = (read) => this.reads?.onRead(read)
  readonly onWait: ReadSet['onWait'] = (tick) => this.reads?.onWait(tick)
  readonly onUncacheable = (): void => this.reads?.onUncacheable()
}

/** One derived ID's view of an inner loader. */
class View {
  private readonly built = new Map<Template, unknown>()

  constructor(
    readonly shared: RequestLoader,
    readonly calling: Calling,
    readonly reads: ReadSet,
  ) {}

  get name(): string | null {
    return this.shared.name
  }

  /** Builds the values that a caller may write to, so that no two IDs share one. */
  copyIfNeeded(result: unknown, isList: boolean): unknown {
    if (result instanceof Promise) return handled(result.then((value) => this.copyIfNeeded(value, isList)))
    if (isList) return (result as unknown[]).map((item) => this.copyIfNeeded(item, false))
    return result instanceof Template ? obtain(this.built, result, () => result.build()) : result
  }
}

for (const name of [
  'get',
  'getMany',
  'load',
  'loadMany',
  'prime',
  'clear',
  'clearAll',
  'staleInfo',
] as const) {
  // Hits are promises too. An ID whose input is warm would otherwise run ahead, and split the next level's batch.
  const method = name === 'get' ? 'load' : name === 'getMany' ? 'loadMany' : name
  Object(View.prototype)[name] = function (this: View, ...parameters: unknown[]): unknown {
    this.calling.reads = this.reads
    const result = Reflect.apply(this.shared[method], this.shared, parameters)
    return result === this.shared ? this : this.copyIfNeeded(result, method === 'loadMany')
  }
}
Object.setPrototypeOf(View.prototype, DataLoader.prototype)
