export function chunks<T>(items: readonly T[], size: number): (readonly T[])[] {
  if (items.length <= size) return items.length === 0 ? [] : [items]
  const parts: T[][] = []
  for (let start = 0; start < items.length; start += size) parts.push(items.slice(start, start + size))
  return parts
}

const MAX_SPREAD = 4096

/** `flat`, which V8 runs item by item, for hot paths. */
export function concat<T>(lists: readonly (readonly T[])[]): T[] {
  // A spread of very many lists would overflow the stack.
  if (lists.length > MAX_SPREAD) return concat(chunks(lists, MAX_SPREAD).map(concat))
  return ([] as T[]).concat(...lists)
}

/** Returns the map's value for the key, creating it on first use. */
export function obtain<K, V>(
  map: { get(key: K): V | undefined; set(key: K, value: V): unknown },
  key: K,
  create: () => V,
): V {
  let value = map.get(key)
  if (value === undefined) {
    value = create()
    map.set(key, value)
  }
  return value
}

export function toList<T>(value: T | readonly T[]): readonly T[] {
  return Array.isArray(value) ? value : [value as T]
}

/** True of object literals and null-prototype objects, from any realm. */
export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false
  const prototype = Object.getPrototypeOf(value)
  if (prototype === Object.prototype || prototype === null) return true
  return Object.getPrototypeOf(prototype) === null && prototype.constructor?.name === 'Object'
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as { then?: unknown } | null | undefined)?.then === 'function'
}

export const NONE: readonly never[] = Object.freeze([])

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null
}

/** The descriptor of a property that plain assignment would make. */
export function ordinary(value: unknown): PropertyDescriptor {
  return { value, writable: true, enumerable: true, configurable: true }
}

/** Holds a promise in a set until it settles. */
export function keepIn<Result>(running: Set<Promise<unknown>>, work: Promise<Result>): Promise<Result> {
  const forget = (): boolean => running.delete(work)
  running.add(work)
  work.then(forget, forget)
  return work
}
