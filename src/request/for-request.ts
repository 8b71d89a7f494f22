import type { BoundLoader } from '../definition/bound-loader.js'
import { callback, duration, optional, options } from '../definition/check.js'
import { checkReadMode } from '../definition/read-mode.js'
import type { UnattributedReads } from '../graphql/responses/unattributed-reads.js'
import type { Coherence } from '../invalidation/coherence.js'
import type { Listener } from '../observe/observers.js'
import type { Reader } from '../read/reader.js'
import { RequestState } from '../read/request-state.js'
import { RequestLoader } from './loader.js'

const checkOptions = options({
  read: optional(checkReadMode, 'cache-first'),
  maxStaleness: optional(duration),
  onEvent: optional(callback<Listener>()),
})

const DEFAULTS = checkOptions(undefined, { path: '' })

// In the global registry, so that an adapter loaded as CommonJS works with a cache made by the ES build.
const STATE = Symbol.for('freshloader.request')

/** The state behind a result of `forRequest`. */
export function stateOf(loaders: unknown): RequestState {
  return Object(loaders)[STATE]
}

/** Returns `forRequest`. Loaders are getters on a shared prototype, so a request pays only for those it uses. */
export function requestFactory(
  loaders: ReadonlyMap<string, BoundLoader>,
  coherence: Coherence,
  reader: Reader,
  unattributedReads: UnattributedReads,
): (context?: unknown, given?: unknown) => Promise<object> {
  const { shutdown } = reader.runtime

  class Loaders {
    declare readonly [STATE]: RequestState
    constructor(request: RequestState) {
      this[STATE] = request
    }
  }

  for (const [name, loader] of loaders) {
    Object.defineProperty(Loaders.prototype, name, {
      enumerable: true,
      get(this: Loaders): RequestLoader {
        this[STATE].reads?.start(coherence.guard.position)
        const value = new RequestLoader(reader, loader, this[STATE])
        Object.defineProperty(this, name, { value, enumerable: true })
        return value
      },
    })
  }

  return async (context, given) => {
    shutdown.assertOpen()
    const { read, onEvent, maxStaleness } =
      given === undefined ? DEFAULTS : checkOptions(given, { path: 'forRequest options' })
    const pending = coherence.horizon(maxStaleness, onEvent)
    const horizon = typeof pending === 'number' ? pending : await pending
    const request = new RequestState(read, horizon, context, onEvent)
    // An operation puts its own notes in their place.
    if (unattributedReads.isWatched) request.reads = unattributedReads
    return new Loaders(request)
  }
}
