import type { Internals } from '../../cache/internals.js'
import { ordinary } from '../../collections.js'
import { expecting, optional } from '../../definition/check.js'
import { FreshloaderError, kindOf, quote } from '../../errors.js'
import type { ReadSet } from '../../request/read-set.js'
import { loadersByTick } from './live-loaders.js'
import type { Operation } from './operation.js'
import { hasPrivateFields, overlay, shallowCopy } from './overlay.js'

export type Bag = Record<PropertyKey, unknown>

/** Our only mark on a context. In the global registry, because the ES and the CommonJS build may both be loaded. */
const SEAT = Symbol.for('freshloader.context')

/** What a context says of its loaders. It is replaced and never changed, because servers copy contexts. */
interface Seat {
  /** What we have put on the context, and the application's own loaders that this replaced. */
  readonly shown: object
  readonly theirs: object | undefined
  /** The schema holds no operation, so servers and caches can share it. Its resolvers find theirs here. */
  readonly operation: Operation | undefined
  /** The reads of the loaders that `apolloContext` gave, which plugins that are listed earlier still see. */
  readonly earlyReads: ReadSet | undefined
}

export function seatOf(context: unknown): Seat | undefined {
  return Object(context)[SEAT]
}

export const checkContextKey = optional(
  expecting<string>(
    'a name for a property of the context',
    (value) => typeof value === 'string' && value !== '' && !(value in Object.prototype),
  ),
  'loaders',
)

/** The property of a context that has the loaders. What the application keeps there stays beside them. */
export class LoadersSlot {
  constructor(
    private readonly internals: Internals,
    private readonly key: string,
  ) {}

  /** What a resolver added to our loaders is not kept for the next event, as it may remember the last one. */
  put(
    context: Bag,
    loaders: object,
    { operation, earlyReads }: Partial<Seat> = {},
    when: 'operation' | 'event' = 'operation',
  ): void {
    const { loaders: ours } = this.internals
    const held = context[this.key]
    const seat = seatOf(context)
    const theirs =
      !seat || seat.shown !== held
        ? this.theirsIn(held)
        : (seat.theirs ?? (when === 'event' ? undefined : addedTo(seat.shown, ours)))
    const shown = theirs ? overlay(theirs, loaders, (name) => ours.has(name as string)) : loaders
    // A class may have only a getter for it.
    if (!Reflect.set(context, this.key, shown)) Object.defineProperty(context, this.key, ordinary(shown))
    context[SEAT] = { shown, theirs, operation, earlyReads: earlyReads ?? seat?.earlyReads } satisfies Seat
  }

  /** A context for one operation, from one that may serve many. */
  separate(context: unknown): Bag {
    if (!hasPrivateFields(context)) return shallowCopy(context)
    // It cannot be copied. Its own methods see no operation, so they get loaders that are fresh for all of them.
    const shared = context as Bag
    const open = (): Promise<object> => this.internals.requests.forRequest(shared, { maxStaleness: 0 })
    if (Object.isExtensible(shared)) this.put(shared, loadersByTick(this.internals, open))
    const own: Bag = { [this.key]: shared[this.key], [SEAT]: shared[SEAT] }
    return overlay(shared, own, (name) => name === this.key || name === SEAT)
  }

  private theirsIn(held: unknown): object | undefined {
    if (held === undefined || held === null) return undefined
    if (typeof held !== 'object' && typeof held !== 'function') {
      this.reportClash(`The context's ${quote(this.key)} is ${kindOf(held)}, and loaders replace it.`)
      return undefined
    }
    for (const name of this.internals.loaders.keys()) {
      // The application may have called forRequest itself.
      if (!(name in held) || name in Object.prototype || Object(Reflect.get(held, name)).staleInfo) continue
      this.reportClash(
        `The context's ${quote(this.key)} has an entry of this name, which the loader hides.`,
        name,
      )
    }
    return held
  }

  private reportClash(problem: string, loader?: string): void {
    const message = `${problem} Remove or rename yours, or set contextKey.`
    this.internals.observers.reportOnce(new FreshloaderError('INVALID_OPTION', message, { loader }))
  }
}

/** The entries that a plugin has added to our loaders, if any. */
function addedTo(loaders: object, ours: ReadonlyMap<string, unknown>): object | undefined {
  const added = Object.entries(loaders).filter(([name]) => !ours.has(name))
  return added.length > 0 ? Object.fromEntries(added) : undefined
}
