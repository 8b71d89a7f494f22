import { NONE } from '../collections.js'
import type { StaleInfo } from '../definition/request-types.js'
import type { Cached } from '../memory/entry.js'

/** A source's result for one ID, with the terms on which it may be cached. A bare value has the loader's own terms. */
export class Sourced {
  constructor(
    readonly value: unknown,
    readonly terms: Terms,
  ) {}
}

export interface Terms extends Pick<Cached, 'dependencies' | 'freshUntil' | 'asOf' | 'stamps'> {
  readonly cacheable: boolean
  /** Set if another ID of its batch, or its request's use of the limit of fetches, may have shaped it. No other request gets it. */
  readonly outsideCause?: 'batch' | 'request' | undefined
  /** True if it rests on an ID that was missing in one JavaScript type, and may be found in another. */
  readonly hasMiss?: boolean
  /** Set if it rests on an expired value. */
  readonly stale?: StaleInfo | undefined
}

export const NOT_CACHEABLE: Terms = {
  cacheable: false,
  dependencies: NONE,
  freshUntil: Infinity,
  asOf: Infinity,
}
