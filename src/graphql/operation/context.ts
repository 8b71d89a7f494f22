import type { Internals } from '../../cache/internals.js'
import { ordinary } from '../../collections.js'
import { expecting, optional } from '../../definition/check.js'
import { FreshloaderError, kindOf, quote } from '../../errors.js'
import type { ReadSet } from '../../request/read-set.js'
import { loadersByTick } from './live-loaders.js'
import type { Operation } from './operation.js'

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

/** A shallow copy with the same prototype, as Apollo makes of the context for each operation. */
function shallowCopy(value: unknown): Bag {
  return Object.assign(Object.create(Object.getPrototypeOf(value ?? {})), value)
}

/** Shows `base` with some names taken from `top`. Its getters and methods run on `base`, so private fields work. */
function overlay(base: object, top: object, isOnTop: (name: PropertyKey) => boolean): Bag {
  const holder = (name: PropertyKey): object => (isOnTop(name) ? top : base)
  // A proxy may not hide a read-only property of its target, so the target is a blank. A function stays callable.
  const target: object = typeof base === 'function' ? base.bind(undefined) : {}
  return new Proxy(target as Bag, {
    get(_, name) {
      const value = Reflect.get(holder(name), name)
      const isMethod = typeof value === 'function' && name !== 'constructor' && !Object.hasOwn(base, name)
      return isMethod ? value.bind(base) : value
    },
    getOwnPropertyDescriptor(_, name) {
      const found = Reflect.getOwnPropertyDescriptor(holder(name), name)
      return found && { ...found, configurable: true }
    },
    set: (_, name, value) => Reflect.set(holder(name), name, value),
    deleteProperty: (_, name) => Reflect.deleteProperty(holder(name), name),
    has: (_, name) => isOnTop(name) || name in base,
    ownKeys: () => [...new Set([...Reflect.ownKeys(base), ...Reflect.ownKeys(top).filter(isOnTop)])],
    getPrototypeOf: () => Reflect.getPrototypeOf(base),
  })
}

const classes = new WeakMap<object, boolean>()

/** Only the source of a class shows its private fields: as `this.#name`, or as a compiler's `__privateGet(this, …)`. */
function hasPrivateFields(value: unknown): boolean {
  const prototype = Object.getPrototypeOf(value ?? {})
  if (prototype === null || prototype === Object.prototype) return false
  if (!classes.has(prototype)) {
    const usesThem = /\.#|_(class_?)?private\w*\(/i.test(String(prototype.constructor))
    classes.set(prototype, usesThem || hasPrivateFields(prototype))
  }
  return classes.get(prototype) === true
}
