import { internalsOf, stateOn } from '../../cache/internals.js'
import { ordinary } from '../../collections.js'
import { expecting, optional } from '../../definition/check.js'
import { FreshloaderError, kindOf, quote } from '../../errors.js'
import type { AnyCache, AnyLoaders } from '../types.js'
import { HOOKS } from './hook-schema.js'
import { loadersByTick } from './live-loaders.js'
import { type Bag, hasPrivateFields, overlay, shallowCopy } from './overlay.js'

/** Where a context says which of its properties has the loaders. Shared by the ES and the CommonJS build. */
const CONTEXT_KEY = Symbol.for('freshloader.contextKey')

export const checkContextKey = optional(
  expecting<string>(
    'a name for a property of the context',
    (value) => typeof value === 'string' && value !== '' && !(value in Object.prototype),
  ),
  'loaders',
)

/** The loaders that resolvers find on this context now, under whichever name. */
export function loadersOf(context: unknown): Partial<AnyLoaders> | undefined {
  const holder = Object(context)
  return holder[holder[CONTEXT_KEY] ?? 'loaders']
}

/** The property of a context that has the loaders. What the application keeps there stays beside them. */
export class LoadersSlot {
  /** For each object that we have put on a context, the application's own loaders that it replaced, if any. */
  private readonly replaced: WeakMap<object, object | undefined>

  constructor(
    private readonly cache: AnyCache,
    private readonly key: string,
  ) {
    this.replaced = stateOn(internalsOf(cache), 'replaced loaders', () => new WeakMap())
  }

  /** What a resolver added to our loaders is not kept for the next event, as it may remember the last one. */
  put(context: Bag, loaders: AnyLoaders, when: 'operation' | 'event' = 'operation'): void {
    const { replaced } = this
    const held = context[this.key]
    const theirs =
      replaced.has(held as object) && when === 'event' ? replaced.get(held as object) : this.theirsIn(held)
    const { loaders: ours } = internalsOf(this.cache)
    const shown = theirs ? overlay(theirs, loaders, (name) => ours.has(name as string)) : loaders
    replaced.set(shown, theirs)
    // A class may have only a getter for it.
    if (!Reflect.set(context, this.key, shown)) Object.defineProperty(context, this.key, ordinary(shown))
    context[CONTEXT_KEY] = this.key
  }

  /** A context for one operation, from one that may serve many. */
  separate(context: unknown): Bag {
    if (!hasPrivateFields(context)) return shallowCopy(context)
    // It cannot be copied. Its own methods see no operation, so they get loaders that are fresh for all of them.
    const shared = context as Bag
    const open = (): Promise<AnyLoaders> => this.cache.forRequest(shared, { maxStaleness: 0 })
    if (Object.isExtensible(shared)) this.put(shared, loadersByTick(this.cache, open))
    const own: Bag = { [this.key]: shared[this.key] }
    return overlay(shared, own, (name) => name === this.key || name === CONTEXT_KEY || name === HOOKS)
  }

  private theirsIn(held: unknown): object | undefined {
    if (held === undefined || held === null) return undefined
    if (typeof held !== 'object' && typeof held !== 'function') {
      this.reportClash(`The context's ${quote(this.key)} is ${kindOf(held)}, and loaders replace it.`)
      return undefined
    }
    const { loaders } = internalsOf(this.cache)
    if (this.replaced.has(held)) return this.replaced.get(held) ?? addedTo(held, loaders)
    for (const name of loaders.keys()) {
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
    internalsOf(this.cache).observers.reportOnce(new FreshloaderError('INVALID_OPTION', message, { loader }))
  }
}

/** The entries that a plugin has added to our loaders, if any. */
function addedTo(loaders: object, ours: ReadonlyMap<string, unknown>): object | undefined {
  const added = Object.entries(loaders).filter(([name]) => !ours.has(name))
  return added.length > 0 ? Object.fromEntries(added) : undefined
}
