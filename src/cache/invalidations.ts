import { callback } from '../definition/check.js'
import { checkInvalidateOptions } from '../definition/invalidate-options.js'
import type { Definitions } from '../definition/loader-types.js'
import { closedError, FreshloaderError } from '../errors.js'
import { followEvents } from '../feeds/follow-events.js'
import type { Presences } from '../feeds/presence.js'
import { EVERYTHING } from '../ids/subjects.js'
import type { Sender } from '../invalidation/sender.js'
import type { Parsed, TargetParser } from '../invalidation/targets.js'
import type { Runtime } from '../runtime.js'
import type { Delivery, Invalidations } from './types.js'

/** The methods of a cache that say what changed. */
export function invalidations(
  runtime: Runtime,
  targets: TargetParser,
  sender: Sender,
  presences: Presences,
): Invalidations<Definitions> {
  const { observers, shutdown } = runtime

  /** Sends what it can before it complains, also of a closed cache: the write has already happened. */
  const send = async ({ subjects, error }: Omit<Parsed, 'widened'>, given: unknown): Promise<Delivery> => {
    const wasClosed = shutdown.isClosed
    const delivered = await sender.send(subjects)
    if (wasClosed) throw closedError()
    const { repeatAfter } = checkInvalidateOptions(given, { path: 'invalidate options' })
    sender.repeat(subjects, repeatAfter)
    if (error) throw error
    return { delivered }
  }

  return {
    invalidate: async (changed, given) => send(targets.parse(changed), given),
    invalidateAll: async (loader, given) => send(targets.parse({ $all: loader }), given),
    invalidateTags: async (tags, given) => send(targets.parse({ $tags: tags }), given),
    clear: () => send({ subjects: [EVERYTHING] }, undefined),

    async transaction(work, given) {
      shutdown.assertOpen()
      callback()(work, { path: 'the first argument of transaction' })
      const { repeatAfter } = checkInvalidateOptions(given, { path: 'transaction options' })
      const collected = new Set<string>()
      let ended = false
      try {
        return await work((changed) => {
          const { subjects, error } = targets.parse(changed)
          for (const subject of subjects) collected.add(subject)
          if (ended) {
            void sender.send(subjects)
            const message =
              'A target came after its transaction had ended, and was sent at once. Await all work inside it.'
            observers.report(new FreshloaderError('INVALID_TARGET', message))
          }
          if (error) throw error
        })
      } finally {
        ended = true
        // Also after a throw, which may have come after the commit, and even if the cache has closed meanwhile.
        await sender.send([...collected], repeatAfter)
      }
    },

    invalidateOn(source, rule, given) {
      shutdown.assertOpen()
      return followEvents(runtime, targets, sender, presences, source, rule, given)
    },
  }
}
