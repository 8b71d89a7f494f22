import { isPlainObject } from '../../collections.js'

const MAX_DEPTH = 200

/**
 * The value's JSON, unless that would lose something, as with a Map, a bigint, `undefined` or a cycle. An `output` may
 * hold objects with `toJSON`, since their JSON is what a client gets. An `input` may not: a date is not its text.
 */
export function jsonOf(value: unknown, role: 'input' | 'output'): string | undefined {
  try {
    return isJson(value, role, 0) ? JSON.stringify(value) : undefined
  } catch {
    // A getter or a `toJSON` has thrown.
    return undefined
  }
}

function isJson(value: unknown, role: 'input' | 'output', depth: number): boolean {
  if (typeof value !== 'object')
    return typeof value === 'string' || typeof value === 'boolean' || Number.isFinite(value)
  if (value === null) return true
  if (depth > MAX_DEPTH) return false
  const { toJSON } = value as { toJSON?: unknown }
  if (typeof toJSON === 'function') return role === 'output' && isJson(toJSON.call(value), role, depth + 1)
  if (Array.isArray(value)) return value.every((item) => isJson(item, role, depth + 1))
  if (!isPlainObject(value)) return false
  // Query builders use symbols as operators.
  if (role === 'input' && Object.getOwnPropertySymbols(value).length > 0) return false
  for (const name in value) if (!isJson(value[name], role, depth + 1)) return false
  return true
}
