import type { ReadMode } from '../definition/read-mode.js'
import type { ReadNotes } from '../fill/read-set.js'
import type { Listener } from '../observe/observers.js'

/** What the read path knows of one request. Background work has one too. */
export class RequestState {
  /** How many of its batches have not been answered yet. */
  openBatches = 0
  fetchesInFlight = 0
  /** The request that its fetches count for, if it is the inner request of a derived loader. */
  outer: RequestState | undefined = undefined
  /** For an inner request, the derived value's scope, which stands in for the context. */
  scope: unknown = undefined
  /** Where its reads are noted, if something is being worked out from them. */
  reads: ReadNotes | undefined = undefined
  /** True if it works a derived value or a response out again for the audit. */
  isAudit = false

  constructor(
    readonly mode: ReadMode = 'cache-first',
    /** Minus infinity, unless the request could not catch up. */
    private readonly horizon = -Infinity,
    readonly context: unknown = undefined,
    readonly listener: Listener | undefined = undefined,
  ) {}

  /** A request for the reads of a derived loader that this one has missed. It gets no context, since its result is shared. */
  inner(mode: ReadMode, scope: unknown): RequestState {
    const inner = new RequestState(mode, this.horizon, undefined, this.listener)
    inner.outer = this.outer ?? this
    inner.scope = scope
    inner.isAudit = this.isAudit
    return inner
  }

  /** Whether an entry, or the result of a pending read, is recent enough for this request. */
  canUse({ asOf }: { readonly asOf: number }): boolean {
    return asOf > this.horizon
  }
}
