import type { Clock } from '../../time.js'
import { type StoreMiddleware, withMiddleware } from '../middleware.js'
import type { Store } from '../store.js'
import { Breaker } from './breaker.js'
import { deadline } from './deadline.js'

/**
 * Puts each call of a store behind a deadline and a breaker. `isResponsive` is false while an invalidation is unlikely
 * to get through, so that its caller need not wait for the attempt.
 */
export function protect(
  store: Store,
  timeout: number,
  clock: Clock,
): { store: Store; isResponsive(): boolean } {
  // Separate breakers: on a cluster the log's shard can be well while another hangs.
  const log = new Breaker(clock)
  const entries = new Breaker(clock)
  const invalidations = new Breaker(clock)

  // A late answer suggests that the store is back, so a short stall need not cost a whole cool-down.
  const recovered = (): void => {
    log.probeSoon()
    entries.probeSoon()
  }

  const breakers: StoreMiddleware = async (call, next) => {
    if (call.method !== 'invalidate') return (call.method === 'catchUp' ? log : entries).run(next)
    // Invalidations are never refused.
    const result = await invalidations.watch(next)
    log.reset()
    return result
  }

  return {
    store: withMiddleware(store, breakers, deadline(timeout, clock, recovered)),
    isResponsive: () => invalidations.isClosed && log.isClosed,
  }
}
