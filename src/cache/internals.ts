import type { Audit } from '../audit/audit.js'
import { obtain } from '../collections.js'
import type { BoundLoader } from '../definition/bound-loader.js'
import { FreshloaderError, kindOf } from '../errors.js'
import type { Coherence } from '../invalidation/coherence.js'
import type { Guard } from '../invalidation/guard.js'
import type { Sender } from '../invalidation/sender.js'
import type { TargetParser } from '../invalidation/targets.js'
import type { Memory } from '../memory/memory.js'
import type { ReadObserver, RequestObserver } from '../read/observer.js'
import type { Requests } from '../request/requests.js'
import type { Runtime } from '../runtime.js'
import type { StoreClient } from '../store/client/client.js'
import type { Direct } from './direct.js'

// In the global registry, so that an adapter loaded as CommonJS works with a cache made by the ES build.
export const INTERNALS = Symbol.for('freshloader.internals')

/** What this package's adapters may use beyond the public API. */
export interface Internals extends Runtime {
  readonly loaders: ReadonlyMap<string, BoundLoader>
  readonly targets: TargetParser
  readonly sender: Sender
  readonly memory: Memory
  readonly guard: Guard
  readonly coherence: Coherence
  readonly store: StoreClient
  readonly direct: Direct
  readonly audit: Audit
  readonly auditOfInputs: ReadObserver
  readonly requests: Requests
  readonly unattributed: RequestObserver
  /** What the adapters know of this cache, by name. It is here and not in their modules, which may be loaded twice. */
  readonly adapterState: Map<string, unknown>
}

/** The cache's one piece of state of this name, made on first use. */
export function stateOn<State>({ adapterState }: Internals, name: string, create: () => State): State {
  return obtain(adapterState, name, create) as State
}

export function internalsOf(cache: unknown): Internals {
  const internals: Internals | undefined = Object(cache)[INTERNALS]
  if (internals) return internals
  throw new FreshloaderError(
    'INVALID_OPTION',
    `Expected the result of createCache, but got ${kindOf(cache)}.`,
  )
}
