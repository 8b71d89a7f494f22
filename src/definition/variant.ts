import { isObject, isPlainObject } from '../collections.js'
import { FreshloaderError, kindOf } from '../errors.js'
import { canonical, NO_ARGS, variantKey } from '../ids/keys.js'
import { snapshot } from '../values/snapshot.js'
import type { BoundLoader } from './bound-loader.js'

/** An ID as the caller gave it, and its key. */
export interface Item {
  readonly id: unknown
  readonly key: string
  /** Present when a fetch, rather than a direct write, is to say whether the ID is missing. See `Cached`. */
  readonly missingIdTypes?: number
}

/** A loader with one set of arguments, in one scope. Its IDs are fetched together. */
export interface Variant {
  readonly loader: BoundLoader
  readonly key: string
  readonly args: unknown
  readonly scope: unknown
  /** The length of its arguments and scope, as text. */
  readonly length: number
}

/** Arguments after `normalizeArgs`, with the text that tells them apart. */
export interface Args {
  readonly value: unknown
  readonly text: string
}

export const EMPTY_ARGS: Args = { value: Object.freeze({}), text: NO_ARGS }

export function argsOf(loader: BoundLoader, given: unknown): Args {
  if (given === undefined && !loader.normalizeArgs) return EMPTY_ARGS
  let value: unknown = given === undefined ? {} : given
  if (loader.normalizeArgs && isPlainObject(value)) value = loader.normalizeArgs(value)
  if (isPlainObject(value)) return { value, text: canonical(value, 'args', loader.name) }
  throw new FreshloaderError(
    'INVALID_ARGS',
    `Expected the arguments to be a plain object, such as { status }, but got ${kindOf(value)}.`,
    { loader: loader.name },
  )
}

/** Clients choose arguments, so the variants that a loader keeps ready are few and short. */
const MOST_READY = 64
const LONGEST_READY = 256

/** Hashing and copying arguments costs more than the rest of a small request, so the usual variants are made once. */
export function variantOf(loader: BoundLoader, args: Args, scope: unknown): Variant {
  const { variants } = loader
  const isPublic = scope === undefined && loader.shared && args.text.length <= LONGEST_READY
  const ready = isPublic ? variants.get(args.text) : undefined
  if (ready) return ready
  const variant = newVariant(loader, args, scope)
  // Dates and bytes cannot be frozen, and a string may be a slice that keeps a whole query alive.
  if (!isPublic || Object.values(variant.args as object).some(isObject)) return variant
  if (variants.size >= MOST_READY) variants.clear()
  variants.set(args.text, { ...variant, args: Object.freeze(structuredClone(variant.args)) })
  return variant
}

function newVariant(loader: BoundLoader, args: Args, scope: unknown): Variant {
  const { name } = loader
  const hasScope = scope !== undefined && scope !== null
  if (hasScope !== (loader.scope !== undefined)) {
    const problem = hasScope
      ? 'A scope was given, but the loader has none. Leave it out.'
      : `Expected a scope but got ${kindOf(scope)}. Pass the context to forRequest, or the option "scope" to a ` +
        `direct operation. For anonymous callers, return a fixed value such as 'public'.`
    throw new FreshloaderError('INVALID_SCOPE', problem, { loader: name })
  }
  const scopeText = hasScope ? canonical(scope, 'scope', name) : ''
  return {
    loader,
    key: variantKey(loader.version, scopeText, args.text),
    length: scopeText.length + args.text.length,
    args: args === EMPTY_ARGS ? args.value : snapshot(args.value, name),
    scope: snapshot(scope, name),
  }
}

/** The ID to keep for a later fetch, in the spelling of `idType`. A composite one is copied, since its owner may change it. */
export function keptId(loader: BoundLoader, id: unknown, key: string): unknown {
  if (loader.cacheKeyFn) return id
  return loader.idType && loader.ids.isPossible(key) ? loader.ids.idWithKey(key) : snapshot(id, loader.name)
}

export function itemOf(loader: BoundLoader, id: unknown): Item {
  const key = loader.keyOf(id)
  return { key, id: keptId(loader, id, key) }
}

/** Names a variant or, with a key, one of its entries, among those of all loaders. */
export function nameOf(variant: Variant, key = ''): string {
  return `${variant.loader.subject} ${variant.key} ${key}`
}
