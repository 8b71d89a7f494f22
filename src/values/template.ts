import { isObject } from '../collections.js'
import type { ClassRegistry } from './classes.js'
import { Built, revive } from './revive.js'
import { sizeOf } from './size.js'

type Node = Record<string, unknown>

/** What the cache holds in place of a value that requests must not share. */
export class Template {
  constructor(
    private readonly tree: unknown,
    private readonly classes: ClassRegistry,
    private readonly writable: boolean,
  ) {}

  /** Makes one request's value. Throws what a `decode` throws. */
  build(): unknown {
    return revive(copyOfTree(this.tree), this.classes, !this.writable)
  }
}

/** The value for one caller, from what the cache holds. */
export function realValue(held: unknown): unknown {
  return held instanceof Template ? held.build() : held
}

export interface Held {
  /** For the cache: a frozen value, or a Template if the loader has `copy` or the value has a row that `decode` builds. */
  readonly value: unknown
  /** The value as callers see it. Building one proves that the Template works. */
  readonly real: unknown
  readonly bytes: number
}

/** Uses a tree up to make what the cache holds. `bytes` is the tree's `sizeOf`. Throws on a malformed tree. */
export function hold(tree: unknown, bytes: number, classes: ClassRegistry, copy: boolean): Held {
  const found = { row: false, sharedBytes: 0 }
  if (isObject(tree) && classes.buildsInstances && !copy) survey(tree, classes, 'value', found)
  if (!isObject(tree) || !(copy || found.row)) {
    const value = revive(tree, classes)
    return { value, real: value, bytes: bytes + found.sharedBytes }
  }
  const asTree = sizeOf(tree, 'tree')
  if (!copy) buildShared(tree, classes, 'value')
  const template = new Template(tree, classes, copy)
  return { value: template, real: template.build(), bytes: TEMPLATE_BYTES + asTree + found.sharedBytes }
}

const TEMPLATE_BYTES = 48
/** Longer than the text of any ID, amount or time. */
const LONGEST_SMALL = 64

/** The whole value and the items of a whole list are rows, however little `encode` makes of them. */
type Place = 'value' | 'item' | 'nested'

function placeIn(parent: Node, place: Place): Place {
  return place === 'value' && Array.isArray(parent) ? 'item' : 'nested'
}

function kindOfNode(node: Node, classes: ClassRegistry, place: Place): 'row' | 'shared' | 'data' {
  if (node.$ !== 'Class' && node.$ !== 'Known') return 'data'
  const sharing = classes.byName.get(node.n)?.sharing
  if (sharing === 'if-small') return place === 'nested' && isSmall(node.v) ? 'shared' : 'row'
  return sharing === 'never' ? 'row' : sharing === 'always' ? 'shared' : 'data'
}

/** True of one short scalar. Text that opens like JSON is a row, however short. */
function isSmall(data: unknown): boolean {
  if (typeof data === 'string') return data.length <= LONGEST_SMALL && !/^[[{]/.test(data)
  return !isObject(data) || (data.$ !== undefined && isSmall(data.v))
}

function survey(
  node: Node,
  classes: ClassRegistry,
  place: Place,
  found: { row: boolean; sharedBytes: number },
): void {
  const kind = kindOfNode(node, classes, place)
  if (kind === 'row') found.row = true
  if (kind === 'shared') found.sharedBytes += classes.byName.get(node.n)?.bytes ?? 0
  const inside = placeIn(node, place)
  for (const child of Object.values(node)) if (isObject(child)) survey(child, classes, inside, found)
}

/** Builds the small values once, so that each request pays only for the rows. */
function buildShared(node: Node, classes: ClassRegistry, place: Place): void {
  const inside = placeIn(node, place)
  for (const [name, child] of Object.entries(node)) {
    if (!isObject(child)) continue
    if (kindOfNode(child, classes, inside) === 'shared') node[name] = new Built(revive(child, classes))
    else buildShared(child, classes, inside)
  }
}

/** It shares the strings, and so is faster than parsing the text again. */
export function copyOfTree(tree: unknown): unknown {
  if (!isObject(tree) || tree instanceof Built) return tree
  if (Array.isArray(tree)) return tree.map(copyOfTree)
  const copy = { ...tree }
  for (const name in copy)
    if (isObject(copy[name]) && Object.hasOwn(copy, name)) copy[name] = copyOfTree(copy[name])
  return copy
}
