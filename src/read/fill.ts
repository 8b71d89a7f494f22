import { NONE } from '../collections.js'
import { duration } from '../definition/check.js'
import { FreshloaderError } from '../errors.js'
import { flatten } from '../values/flatten.js'
import { revive } from '../values/revive.js'
import { sizeOf } from '../values/size.js'
import { widen } from '../values/subjects.js'
import { type BoundLoader, Failure, type Item, type Parts } from './parts.js'
import type { Variant } from './variant.js'

/** A value on its way into the cache. */
export interface Fill {
  readonly variant: Variant
  readonly item: Item
  /** The frozen copy that callers get. */
  readonly value: unknown
  readonly bytes: number
  readonly dependencies: readonly string[]
  /** Milliseconds; 0 when the value is not to be cached. */
  readonly freshFor: number
  /** Present when the value is bound for the store. */
  readonly data: string | Buffer | undefined
}

export function jittered(loader: BoundLoader, ms: number): number {
  return ms * (1 - loader.jitter * Math.random())
}

interface Destination {
  readonly toStore: boolean
  /** In place of the loader's own. */
  readonly ttl?: number | undefined
}

/** Copies and checks a value, and runs the loader's functions on it. What they throw becomes a Failure. */
export function tryFill(
  parts: Parts,
  variant: Variant,
  item: Item,
  raw: unknown,
  to: Destination,
): Fill | Failure {
  try {
    return raw instanceof Failure ? raw : prepareFill(parts, variant, item, raw, to)
  } catch (thrown) {
    return new Failure(thrown, 'id')
  }
}

function prepareFill(
  parts: Parts,
  variant: Variant,
  item: Item,
  raw: unknown,
  { toStore, ttl }: Destination,
): Fill {
  const { loader } = variant
  const { maxValueBytes, maxDependencies } = parts.settings.limits
  const tree = flatten(raw ?? null, parts.classes, loader.name)
  const bytes = sizeOf(tree)
  // Before `revive`, which uses the tree up.
  const data = toStore && bytes <= maxValueBytes ? parts.payloads.encode(tree) : undefined
  const value = revive(tree, parts.classes)
  const dependencies = value === null ? NONE : dependenciesOf(parts, loader, item, value)

  let freshFor = jittered(loader, ttl ?? ttlOf(loader, item, value))
  const excess =
    bytes > maxValueBytes
      ? `takes about ${bytes} bytes, over limits.maxValueBytes`
      : dependencies.length > maxDependencies &&
        `has ${dependencies.length} dependencies, over limits.maxDependencies`
  if (excess && freshFor > 0) {
    freshFor = 0
    const message = `A value was returned but not cached: it ${excess}. Split it up, or raise the limit.`
    parts.events.report(new FreshloaderError('LIMIT_EXCEEDED', message, { loader: loader.name }))
  }
  return { variant, item, value, bytes, dependencies: withLoaders(dependencies), freshFor, data }
}

function ttlOf(loader: BoundLoader, item: Item, value: unknown): number {
  if (value === null) return loader.missingTtl
  if (typeof loader.ttl === 'number') return loader.ttl
  return duration(loader.ttl(value, item.id), { loader: loader.name, path: 'the result of ttl' })
}

function dependenciesOf(parts: Parts, loader: BoundLoader, item: Item, value: unknown): readonly string[] {
  const { dependsOn, tags } = loader
  if (!dependsOn && !tags) return NONE
  const declared = [
    dependsOn?.(value, item.id) ?? {},
    { $tags: typeof tags === 'function' ? tags(value, item.id) : tags },
  ]
  return declared.flatMap((targets) => {
    const { subjects, error } = parts.targets.parse(targets, 'skip')
    if (!error) return subjects
    if (!(error instanceof FreshloaderError)) throw error
    const message = `"dependsOn" or "tags" returned a bad target. ${error.message}`
    throw new FreshloaderError(error.code, message, { loader: loader.name })
  })
}

/** An entry that depends on an ID also goes when that ID's whole loader does. */
function withLoaders(subjects: readonly string[]): readonly string[] {
  return subjects.length === 0 ? NONE : [...new Set([...subjects, ...subjects.map(widen)])]
}
