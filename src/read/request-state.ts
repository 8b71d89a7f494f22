import type { ReadMode } from '../definition/read-mode.js'
import { RequestObserver } from './observer.js'

/** What the read path knows of one request. Background work has one too. */
export class RequestState {
  /** How many of its batches have not been answered yet. */
  openBatches = 0
  fetchesInFlight = 0

  constructor(
    readonly mode: ReadMode = 'cache-first',
    /** Minus infinity, unless the request could not catch up. */
    readonly horizon = -Infinity,
    readonly context: unknown = undefined,
    readonly observer = new RequestObserver(),
    /** For the reads inside a derived loader: the request that its fetches count for, and the scope in place of a context. */
    readonly outer: { readonly request: RequestState; readonly scope: unknown } | undefined = undefined,
  ) {}

  /** Whether an entry, or the result of a pending read, is recent enough for this request. */
  canUse({ asOf }: { readonly asOf: number }): boolean {
    return asOf > this.horizon
  }
}
