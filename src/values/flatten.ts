import { isDate, isMap, isSet, isUint8Array } from 'node:util/types'
import { isPlainObject } from '../collections.js'
import { classNameOf, type ErrorCode, FreshloaderError, quote } from '../errors.js'
import { adviceOn } from './classes/advice.js'
import type { ClassRegistry, RegisteredClass } from './classes.js'
import { pathStep } from './path.js'

/** Data that JSON carries without loss. An object with a `$` property stands for something richer. */
export type Tree = null | boolean | number | string | Tree[] | { [name: string]: Tree }

export const MAX_VALUE_DEPTH = 200

/** Collects the path on its way up, so that values that are fine pay nothing for it. */
class Unstorable {
  readonly steps: { holder: object; key: unknown }[] = []
  constructor(
    readonly code: ErrorCode,
    readonly explain: (path: string) => string,
  ) {}
}

/** Copies a value into a tree that shares no object with it. `revive` is the way back. */
export function flatten(value: unknown, classes: ClassRegistry, loader: string): Tree {
  try {
    return visit(value, classes, 0)
  } catch (thrown) {
    if (!(thrown instanceof Unstorable)) throw thrown
    const steps = thrown.steps.reverse()
    const shown = steps
      .slice(0, 12)
      .map(({ holder, key }, at) => pathStep(holder, key, steps[at - 1]?.holder))
    const path = `value${shown.join('')}${steps.length > shown.length ? '…' : ''}`
    throw new FreshloaderError(thrown.code, thrown.explain(path), { loader })
  }
}

function visit(value: unknown, classes: ClassRegistry, depth: number): Tree {
  switch (typeof value) {
    case 'string':
      return value.isWellFormed() ? value : { $: 'String', v: JSON.stringify(value) }
    case 'number':
      if (Object.is(value, -0)) return { $: 'Number', v: '-0' }
      return Number.isFinite(value) ? value : { $: 'Number', v: String(value) }
    case 'boolean':
      return value
    case 'undefined':
      return { $: 'Undefined' }
    case 'bigint':
      return { $: 'BigInt', v: String(value) }
    case 'object':
      return value === null ? null : visitObject(value, classes, depth + 1)
    default:
      throw new Unstorable(
        'INVALID_VALUE',
        (path) =>
          `Found a ${typeof value} at ${path}, which cannot be cached. Leave it out of what fetch returns, ` +
          'or register its class with encode and decode.',
      )
  }
}

function visitObject(value: object, classes: ClassRegistry, depth: number): Tree {
  if (depth > MAX_VALUE_DEPTH) {
    throw new Unstorable(
      'LIMIT_EXCEEDED',
      (path) =>
        `The value is circular or over ${MAX_VALUE_DEPTH} levels deep at ${path}. ` +
        'Return IDs in place of back references, and load those separately.',
    )
  }
  const prototype = Object.getPrototypeOf(value)
  if (prototype === Object.prototype) return visitFields(value, classes, depth)
  const registered = prototype === Array.prototype ? undefined : classes.find(value, prototype)
  if (registered) return visitInstance(value, registered, classes, depth)
  if (Array.isArray(value)) return visitItems(value, classes, depth)
  if (prototype === null) return { $: 'Bare', v: visitFields(value, classes, depth) }

  // By name rather than by prototype: built-ins of another realm pass, and subclasses do not.
  const name = classNameOf(value)
  if (name === 'Date' && isDate(value)) return { $: 'Date', v: visit(value.getTime(), classes, depth) }
  if (name === 'Map' && isMap(value)) return { $: 'Map', v: visitPairs(value, value, classes, depth) }
  if (name === 'Set' && isSet(value)) return { $: 'Set', v: visitItems([...value], classes, depth) }
  if ((name === 'Buffer' || name === 'Uint8Array') && isUint8Array(value)) {
    return { $: name, v: Buffer.from(value.buffer, value.byteOffset, value.length).toString('base64') }
  }
  if (isPlainObject(value)) return visitFields(value, classes, depth)
  throw unregistered(value)
}

function unregistered(instance: object): Unstorable {
  const { name, entry } = adviceOn(instance)
  const fix = entry
    ? `Add it to the option "classes" of createCache, as in { ${entry} }, or return plain data.`
    : 'Return the document that holds it, or plain data from its toObject().'
  return new Unstorable(
    'UNREGISTERED_CLASS',
    (path) => `Found an instance of the unregistered class ${quote(name)} at ${path}. ${fix}`,
  )
}

function visitInstance(
  instance: object,
  registered: RegisteredClass,
  classes: ClassRegistry,
  depth: number,
): Tree {
  const { name, marker } = registered
  const hidden = registered.hidden?.(instance)
  if (hidden === undefined)
    return { $: marker, n: name, v: visit(registered.encode(instance), classes, depth) }
  throw new Unstorable(
    'INVALID_VALUE',
    (path) =>
      `The instance of ${quote(name)} at ${path} keeps state in ${hidden}, and a copy of its fields would lose that. ` +
      'In the option "classes" of createCache, register it as { class, encode, decode }.',
  )
}

function visitItems(items: readonly unknown[], classes: ClassRegistry, depth: number): Tree[] {
  const copy: Tree[] = new Array(items.length)
  for (let index = 0; index < items.length; index++)
    copy[index] = visitAt(items, index, items[index], classes, depth)
  return copy
}

function visitFields(value: object, classes: ClassRegistry, depth: number): Tree {
  const fields = value as Record<string, unknown>
  const copy: Record<string, Tree> = {}
  for (const name of Object.keys(fields)) {
    if (isSpecial(name)) return { $: 'Fields', v: visitPairs(value, Object.entries(fields), classes, depth) }
    copy[name] = visitAt(value, name, fields[name], classes, depth)
  }
  return copy
}

function visitPairs(
  holder: object,
  pairs: Iterable<[unknown, unknown]>,
  classes: ClassRegistry,
  depth: number,
): Tree[] {
  return [...pairs].flatMap((pair) => pair.map((part) => visitAt(holder, pair[0], part, classes, depth)))
}

function visitAt(holder: object, key: unknown, value: unknown, classes: ClassRegistry, depth: number): Tree {
  try {
    return visit(value, classes, depth)
  } catch (thrown) {
    if (thrown instanceof Unstorable) thrown.steps.push({ holder, key })
    throw thrown
  }
}

/** Names that a tree or a codec would misread. An object that has one travels as a list. */
function isSpecial(name: string): boolean {
  return name === '$' || name === '__proto__' || name === 'constructor' || !name.isWellFormed()
}
