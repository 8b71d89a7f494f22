import { type Internals, internalsOf } from '../api/internals.js'
import type { Cache, InvalidateOptions } from '../cache-types.js'
import type { Definitions, Targets } from '../definition/loader-types.js'
import { cover } from '../invalidation/rule-targets.js'

/** Gathers what one mutation or event changed. The write has happened, so faults are reported, never thrown. */
export class Changes {
  private readonly cache: Pick<Cache<Definitions>, 'invalidate' | 'clear'>
  private readonly internals: Internals
  private readonly targets: Record<string, unknown[]> = Object.create(null)
  private everything = false

  constructor(cache: object) {
    this.internals = internalsOf(cache)
    this.cache = cache as Cache<Definitions>
  }

  /** A bad part is widened, and reported as coming from `what`. */
  add(given: unknown, nullIds: 'refuse' | 'skip', what: string): void {
    const { targets, lost, error } = cover(this.internals.targets, given, nullIds)
    for (const [name, items] of Object.entries(targets)) {
      this.targets[name] = (this.targets[name] ?? []).concat(items)
    }
    if (lost) this.addEverything()
    if (error) this.internals.events.reportThrown(what, error)
  }

  addEverything(): void {
    this.everything = true
    // Only targets can be repeated after a delay.
    this.add({ $all: [...this.internals.loaders.keys()] }, 'refuse', 'A loader name')
  }

  /** Never rejects. */
  async send(given: InvalidateOptions): Promise<void> {
    const { cache, targets, everything } = this
    try {
      await Promise.all([cache.invalidate(targets as Targets, given), everything && cache.clear()])
    } catch (thrown) {
      this.internals.events.reportThrown('An invalidation', thrown)
    }
  }
}
