import type { Widening } from '../../invalidation/sender.js'
import { afterTurn } from '../../time.js'

/**
 * Delivers events in the order of their calls, each after its invalidation. An event that has to wait for a slow
 * rule or a merged invalidation steps aside, and holds back only the later events of its own topic.
 */
export class PublishOrder {
  private line: Promise<unknown> = Promise.resolve()
  /** For each topic, its last event that has stepped aside. */
  private readonly aside = new Map<string, Promise<void>>()

  /** `invalidating` resolves when the rule has answered, and must not reject. Settles as `deliver` does. */
  add(topic: string, invalidating: Promise<Widening | undefined>, deliver: () => unknown): Promise<unknown> {
    const isPrompt = new Promise<boolean>((resolve) => {
      void invalidating.then((widening) => resolve(!widening?.merged))
      afterTurn(() => resolve(false))
    })
    const invalidated = invalidating.then((widening) => Promise.all([widening?.sent, widening?.merged]))
    return new Promise((resolve) => {
      // The engine's answer is the caller's alone: a slow or failed one holds back no other event.
      const release = (): void => resolve((async () => deliver())())
      this.line = this.line.then(async () => {
        const earlier = this.aside.get(topic)
        if (!earlier && (await isPrompt)) return invalidated.then(release)
        const released: Promise<void> = Promise.all([earlier, invalidated]).then(() => {
          if (this.aside.get(topic) === released) this.aside.delete(topic)
          release()
        })
        this.aside.set(topic, released)
      })
    })
  }
}
