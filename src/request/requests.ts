import type { BoundLoader } from '../definition/bound-loader.js'
import { callback, type Duration, duration, optional, options } from '../definition/check.js'
import { checkReadMode, type ReadMode } from '../definition/read-mode.js'
import type { Coherence } from '../invalidation/coherence.js'
import type { Listener } from '../observe/observers.js'
import { eventsTo, type ReadObserver, RequestObserver } from '../read/observer.js'
import type { Reader } from '../read/reader.js'
import { RequestState } from '../read/request-state.js'
import { RequestLoader } from './loader.js'

export interface RequestOptions {
  /** Which levels the request reads and fills. Default `'cache-first'`. */
  read?: ReadMode
  /** How long ago the last catch-up may have been for this request to skip its own. It also caps `maxLag`. Default: the cache's. */
  maxStaleness?: Duration
  /** Gets this request's `check` and `batch` events, and a `hit` for each ID that memory answers at once. A throw is reported. */
  onEvent?: Listener
}

const checkOptions = options({
  read: optional(checkReadMode, 'cache-first'),
  maxStaleness: optional(duration),
  onEvent: optional(callback<Listener>()),
})

const DEFAULTS = checkOptions(undefined, { path: '' })
const REQUEST = Symbol('request')

export interface Opened {
  readonly request: RequestState
  /** What resolvers get. */
  readonly loaders: object
}

/** Opens one cache's requests. */
export class Requests {
  private readonly Loaders: new (
    request: RequestState,
  ) => object

  constructor(
    loaders: ReadonlyMap<string, BoundLoader>,
    private readonly coherence: Coherence,
    private readonly reader: Reader,
    /** The observers that the cache's own options give to every request. */
    private readonly always: readonly ReadObserver[],
    /** Hears of the reads of the application's own requests, which belong to no GraphQL operation. */
    private readonly unattributed: RequestObserver,
  ) {
    // Getters on a shared prototype, so that a request pays only for the loaders that it uses.
    class Loaders {
      declare readonly [REQUEST]: RequestState
      constructor(request: RequestState) {
        this[REQUEST] = request
      }
    }
    for (const [name, loader] of loaders) {
      Object.defineProperty(Loaders.prototype, name, {
        enumerable: true,
        get(this: Loaders): RequestLoader {
          const value = new RequestLoader(reader, loader, this[REQUEST])
          Object.defineProperty(this, name, { value, enumerable: true })
          return value
        },
      })
    }
    this.Loaders = Loaders
  }

  readonly forRequest = async (context?: unknown, given?: unknown): Promise<object> => {
    const opened = this.open(context, given, this.unattributed.isActive ? this.unattributed : undefined)
    return (opened instanceof Promise ? await opened : opened).loaders
  }

  /** Catches up if it has to. Throws CLOSED or INVALID_OPTION. */
  open(context: unknown, given: unknown, own: ReadObserver | undefined): Opened | Promise<Opened> {
    const { observers, shutdown } = this.reader.runtime
    shutdown.assertOpen()
    const { read, onEvent, maxStaleness } =
      given === undefined ? DEFAULTS : checkOptions(given, { path: 'forRequest options' })
    let parts = own ? [...this.always, own] : this.always
    if (onEvent) parts = [...parts, eventsTo(onEvent, observers)]
    const finish = (horizon: number): Opened => {
      const request = new RequestState(read, horizon, context, new RequestObserver(parts))
      return { request, loaders: new this.Loaders(request) }
    }
    const horizon = this.coherence.horizon(maxStaleness, onEvent)
    return typeof horizon === 'number' ? finish(horizon) : horizon.then(finish)
  }
}
