// Sizes of V8's objects on a 64-bit machine. `bench/` compares the totals with the real heap.
const SLOT = 8
const MARKER = 48
const WIDE_CHARACTER = /[\u0100-\uffff]/

/**
 * Estimates the bytes of heap that a tree's value will keep alive. It reads the tree rather than the value,
 * because a tree has no cycles and no private fields. It can also measure the `tree` itself, which a Template keeps,
 * and plain `json`, in which `$` is no marker.
 */
export function sizeOf(tree: unknown, as: 'value' | 'tree' | 'json' = 'value'): number {
  if (typeof tree === 'string') {
    return 16 + (((WIDE_CHARACTER.test(tree) ? 2 * tree.length : tree.length) + 7) & ~7)
  }
  if (typeof tree === 'number') return (tree | 0) === tree ? 0 : 16
  if (typeof tree !== 'object' || tree === null) return 0
  if (Array.isArray(tree)) {
    let bytes = 48 + SLOT * tree.length
    for (const item of tree) bytes += sizeOf(item, as)
    return bytes
  }
  const node = tree as Record<string, unknown>
  if (node.$ !== undefined && as !== 'json')
    return as === 'tree' ? MARKER + sizeOf(node.v, as) : sizeOfMarked(node.$, node.v)
  let count = 0
  let bytes = 0
  for (const name in node) {
    count++
    bytes += sizeOf(node[name], as)
  }
  // Very wide objects are hash tables.
  if (count > 127) return bytes + 72 * count
  return bytes + (count <= 4 ? 56 : 40 + SLOT * count)
}

function sizeOfMarked(marker: unknown, content: unknown): number {
  switch (marker) {
    case 'Undefined':
      return 0
    case 'Date':
      return 112
    case 'Buffer':
    case 'Uint8Array':
      return 200 + Math.ceil(String(content).length * 0.75)
    case 'Map':
    case 'Set':
      return 120 + 14 * Object(content).length + sizeOf(content) || 0
    case 'Bare':
      return 100 + 40 * Object.keys(Object(content)).length + sizeOf(content)
    default:
      return sizeOf(content)
  }
}
