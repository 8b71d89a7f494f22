import { isThenable } from '../collections.js'
import type { SourceFunction } from '../definition/loader-settings.js'
import type { Item } from '../definition/variant.js'
import { closedError, Failure, FreshloaderError } from '../errors.js'
import { Sourced } from '../fill/sourced.js'
import type { Runtime } from '../runtime.js'
import type { Batch } from './batch.js'
import { match } from './match.js'
import type { RequestState } from './request-state.js'

/** Calls users' fetch functions. */
export class Sources {
  private inFlight = 0
  /** How many requests those fetches belong to. */
  private requests = 0

  constructor(private readonly runtime: Runtime) {}

  /** Fetches on the batch's behalf. Each item gets its value, a Sourced or a Failure. Never rejects. */
  fetch(batch: Batch, items: readonly Item[]): Promise<unknown[]> {
    const { shared, positional, groupBy, ids } = batch.variant.loader
    const distinct = new Map<string, Item>()
    for (const item of items) if (ids.isPossible(item.key)) distinct.set(item.key, item)
    // An ID that is cleared and loaded again comes twice, and a source might then return its rows twice.
    // A plain batch function gets the repeat, as it does from DataLoader.
    const isPlain = positional && !shared && items.every((item) => distinct.has(item.key))
    if (distinct.size === items.length || isPlain) return this.askInTurn(batch, items)
    const fetched = distinct.size > 0 ? this.askInTurn(batch, [...distinct.values()]) : Promise.resolve([])
    return fetched.then((results) => {
      const byKey = new Map(Array.from(distinct.keys(), (key, index) => [key, results[index]]))
      return items.map((item) => byKey.get(item.key) ?? (groupBy ? [] : null))
    })
  }

  /** Asks each of the loader's sources for what is still missing. */
  private async askInTurn(batch: Batch, items: readonly Item[]): Promise<unknown[]> {
    const { sources, groupBy } = batch.variant.loader
    const results = await this.ask(sources[0] as SourceFunction, batch, items)
    for (const fallback of sources.slice(1)) {
      const open = [...items.keys()].filter((at) => !isValue(results[at]))
      if (open.length === 0) break
      const lacking = open.map((at) => items[at] as Item)
      const more = await this.ask(fallback, batch, lacking)
      for (const [index, at] of open.entries()) {
        // The first failure stands unless a value turns up: the source that failed may have had one.
        if (isValue(more[index]) || results[at] === undefined) results[at] = more[index]
      }
    }
    return results.map((result) => result ?? (groupBy ? [] : null))
  }

  private async ask(source: SourceFunction, batch: Batch, items: readonly Item[]): Promise<unknown[]> {
    const { clock, observers, shutdown } = this.runtime
    const { loader } = batch.variant
    const failAll = (reason: unknown, of: Failure['of'] = 'batch'): Failure[] =>
      new Array(items.length).fill(new Failure(reason, of))
    if (shutdown.isClosed) return failAll(closedError(loader.name))
    // A derived loader only waits for other fetches, and must not take the room that they need.
    const request = loader.derive ? undefined : (batch.request.outer?.request ?? batch.request)
    if (request && !this.hasRoomFor(request)) {
      const message = `${this.inFlight} fetches are in flight. Find out why the source is slow, or raise limits.maxFetches.`
      return failAll(new FreshloaderError('LIMIT_EXCEEDED', message, { loader: loader.name }), 'request')
    }

    const start = clock.now()
    let results: unknown[]
    if (request) this.count(request, 1)
    batch.fetchesStarted++
    try {
      results = match(loader, items, await this.call(source, batch, items), observers)
    } catch (thrown) {
      results = failAll(thrown)
    }
    if (request) this.count(request, -1)

    const failed = results.filter((result) => result instanceof Failure).length
    const duration = clock.now() - start
    observers.emit({ type: 'fetch', loader: loader.name, size: items.length, failed, duration })
    return results
  }

  /** Past the limit, a request still gets its equal share of it, so that one request cannot shut out the others. */
  private hasRoomFor(request: RequestState): boolean {
    const { maxFetches } = this.runtime.settings.limits
    if (this.inFlight < maxFetches) return true
    return (
      request.fetchesInFlight <
      Math.floor(maxFetches / (this.requests + (request.fetchesInFlight === 0 ? 1 : 0)))
    )
  }

  private count(request: RequestState, change: 1 | -1): void {
    if (request.fetchesInFlight === 0) this.requests++
    request.fetchesInFlight += change
    if (request.fetchesInFlight === 0) this.requests--
    this.inFlight += change
  }

  private call(source: SourceFunction, batch: Batch, items: readonly Item[]): Promise<unknown> {
    const { loader, args, scope } = batch.variant
    // The controller makes its signal on first use, which most fetches never ask for.
    const controller = new AbortController()
    const info = {
      args,
      ...(loader.shared ? { scope } : { context: batch.request.context }),
      get signal(): AbortSignal {
        return controller.signal
      },
    }
    return new Promise((resolve, reject) => {
      const ids = items.map((item) => item.id)
      const arrived = Promise.resolve(source(ids, info, batch))
      const abort = (error: FreshloaderError): void => {
        reject(error)
        controller.abort(error)
        cancel()
      }
      const expire = (): void => {
        const message = `The fetch did not finish within ${loader.timeout} ms. Check the source, or raise "timeout".`
        abort(new FreshloaderError('FETCH_TIMEOUT', message, { loader: loader.name }))
      }
      const { clock, shutdown } = this.runtime
      const stopTimer = clock.schedule(expire, loader.timeout, batch.urgency)
      // Closing the cache aborts a fetch only if its own batch is not waiting for it.
      const forget = shutdown.onClose(
        () => (batch.isDone || batch.urgency === 'background') && abort(closedError(loader.name)),
      )
      const cancel = (): void => {
        stopTimer()
        forget()
      }
      ;(loader.positional ? arrived.then(awaitItems) : arrived).then(resolve, reject).then(cancel)
    })
  }
}

function isValue(result: unknown): boolean {
  return result !== undefined && !(result instanceof Failure) && !(result instanceof Sourced)
}

/** DataLoader lets a batch function return a promise for each ID. */
function awaitItems(result: unknown): unknown {
  if (!Array.isArray(result) || !result.some(isThenable)) return result
  return Promise.all(result.map((item) => Promise.resolve(item).catch((thrown) => new Failure(thrown, 'id'))))
}
