import type { Duration } from '../definition/check.js'
import type { ReadMode } from '../definition/read-mode.js'
import type { Listener } from '../observe/observers.js'

export interface RequestOptions {
  /** Which levels the request reads and fills. Default `'cache-first'`. */
  read?: ReadMode
  /** How long ago the last catch-up may have been for this request to skip its own. It also caps `maxLag`. Default: the cache's. */
  maxStaleness?: Duration
  /** Gets this request's `check` and `batch` events, and a `hit` for each ID that memory answers at once. A throw is reported. */
  onEvent?: Listener
}
