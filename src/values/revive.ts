import { isPlainObject } from '../collections.js'
import { quote } from '../errors.js'
import type { ClassRegistry } from './classes.js'
import { MAX_VALUE_DEPTH } from './flatten.js'

type Node = Record<string, unknown>

// Each level of a value is at most three levels of its tree: a marker, the marker of odd fields, their list.
const MAX_TREE_DEPTH = 3 * (MAX_VALUE_DEPTH + 1)

/** Turns a tree into a deeply frozen value, in place and in one pass. Throws on a malformed tree. */
export function revive(tree: unknown, classes: ClassRegistry, depth = 0): unknown {
  if (typeof tree !== 'object' || tree === null) return tree
  if (depth > MAX_TREE_DEPTH) throw new Error('it is nested too deeply')
  if (Array.isArray(tree)) {
    for (let index = 0; index < tree.length; index++) {
      const item = tree[index]
      if (typeof item === 'object' && item !== null) tree[index] = revive(item, classes, depth + 1)
    }
    return Object.freeze(tree)
  }
  const node = tree as Node
  if (node.$ !== undefined) return reviveMarked(node, revive(node.v, classes, depth + 1), classes)
  for (const name in node) {
    const field = node[name]
    if (typeof field === 'object' && field !== null && Object.hasOwn(node, name)) {
      node[name] = revive(field, classes, depth + 1)
    }
  }
  return Object.freeze(node)
}

function reviveMarked(node: Node, content: unknown, classes: ClassRegistry): unknown {
  switch (node.$) {
    case 'Undefined':
      return undefined
    case 'Number':
      return Number(text(content))
    case 'BigInt':
      return BigInt(text(content))
    case 'String':
      return text(JSON.parse(text(content)))
    case 'Date':
      return Object.freeze(new Date(typeof content === 'number' ? content : malformed()))
    case 'Buffer':
      return Buffer.from(bytes(content).buffer)
    case 'Uint8Array':
      return bytes(content)
    case 'Map':
      return Object.freeze(new Map(pairs(content)))
    case 'Set':
      return Object.freeze(new Set(list(content)))
    case 'Fields':
      return Object.freeze(Object.fromEntries(pairs(content)))
    case 'Bare':
      return Object.freeze(Object.assign(Object.create(null), isPlainObject(content) ? content : malformed()))
    case 'Class': {
      const registered = classes.byName.get(node.n)
      if (!registered) throw new UnknownClass(`the class ${quote(text(node.n))} is not registered`)
      const instance = registered.decode(content)
      return registered.freezes ? Object.freeze(instance) : instance
    }
    default:
      return malformed()
  }
}

export class UnknownClass extends Error {}

/** Copied out of Node's shared pool, so that a few cached bytes do not keep a whole slab alive. */
function bytes(content: unknown): Uint8Array {
  return new Uint8Array(Buffer.from(text(content), 'base64'))
}

function pairs(content: unknown): [unknown, unknown][] {
  const items = list(content)
  if (items.length % 2 !== 0) malformed()
  return Array.from({ length: items.length / 2 }, (_, index) => [items[2 * index], items[2 * index + 1]])
}

function text(content: unknown): string {
  return typeof content === 'string' ? content : malformed()
}

function list(content: unknown): unknown[] {
  return Array.isArray(content) ? content : malformed()
}

function malformed(): never {
  throw new Error('it holds a malformed marker')
}
