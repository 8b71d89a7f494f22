import { createHash } from 'node:crypto'
import { isDate, isUint8Array } from 'node:util/types'
import { isPlainObject } from '../collections.js'
import { type ErrorCode, FreshloaderError, kindOf } from '../errors.js'

const MAX_ID_LENGTH = 4096
const MAX_ARGS_LENGTH = 262_144
const MAX_DEPTH = 32
const SHORTEST_SLICE = 13

const SAFE = Uint8Array.from({ length: 128 }, (_, code) => +/[\w.@-]/.test(String.fromCharCode(code)))
const EVERY_UNSAFE = /[^\w.@-]/g

/**
 * Turns any text into ASCII with no separator, brace or wildcard in it. It works on UTF-16 code units,
 * because UTF-8 would give all lone surrogates the same bytes.
 */
export function escapeText(text: string): string {
  if (isSafe(text)) return text
  return text.replace(EVERY_UNSAFE, (character) => {
    const code = character.charCodeAt(0)
    return code < 256 ? `%${code.toString(16).padStart(2, '0')}` : `%u${code.toString(16).padStart(4, '0')}`
  })
}

/** On short IDs, a loop beats a regular expression. */
function isSafe(text: string): boolean {
  for (let index = 0; index < text.length; index++) {
    const code = text.charCodeAt(index)
    if (code > 127 || SAFE[code] === 0) return false
  }
  return true
}

/**
 * V8 may hold a key as a slice of the whole query that it came from, so what is kept for long needs a copy. Using it
 * as the name of a property makes one, and points the original at it, which speeds up comparing the two.
 */
export function ownText(text: string): string {
  return text.length < SHORTEST_SLICE ? text : (Object.keys({ __proto__: null, [text]: 0 })[0] as string)
}

export function unescapeText(escaped: string): string {
  return escaped.replace(/%u([\da-f]{4})|%([\da-f]{2})/g, (_, wide, narrow) =>
    String.fromCharCode(Number.parseInt(wide ?? narrow, 16)),
  )
}

/** The one key of an ID, in every level. `1`, `1n` and `'1'` share it, also inside a composite ID. */
export function idKey(id: unknown, loader: string | undefined): string {
  if (typeof id === 'string' && id.length <= MAX_ID_LENGTH) return escapeText(id)
  if (Number.isSafeInteger(id)) return `${id}`
  if (typeof id === 'string') throw tooLarge('id', loader)
  if (typeof id === 'bigint' || Number.isFinite(id)) return idKey(digits(id as number | bigint), loader)
  if (isPlainObject(id)) return `~${escapeText(canonical(id, 'id', loader))}`
  throw new FreshloaderError(
    'INVALID_ID',
    `Expected an ID (a string, number, bigint or plain object) but got ${kindOf(id)}. ` +
      'Check for null before the call; for other kinds of key, give the loader a cacheKeyFn.',
    { loader },
  )
}

/** The canonical text of no arguments. */
export const NO_ARGS = '{}'

/** Names a variant, from the canonical texts of its scope (`''` for none) and arguments. */
export function variantKey(version: string | number | undefined, scope: string, args: string): string {
  if (version === undefined && scope === '' && args === NO_ARGS) return ''
  const text = `${version === undefined ? '' : JSON.stringify(String(version))}\n${scope}\n${args}`
  return hashOf(text)
}

/** 192 bits: the text comes from clients, who must not be able to find a collision. */
export function hashOf(text: string): string {
  return createHash('sha256').update(text).digest('base64url').slice(0, 32)
}

type Role = 'id' | 'args' | 'scope'

const CODES: Record<Role, ErrorCode> = { id: 'INVALID_ID', args: 'INVALID_ARGS', scope: 'INVALID_SCOPE' }
const FIXES: Record<Role, string> = { id: 'cacheKeyFn', args: 'normalizeArgs', scope: 'scope function' }

/** Equal text for equal data only. Property order and `undefined` properties do not count. */
export function canonical(root: unknown, role: Role, loader: string | undefined): string {
  const limit = role === 'id' ? MAX_ID_LENGTH : MAX_ARGS_LENGTH
  let text = ''

  const write = (value: unknown, depth: number): void => {
    if (depth > MAX_DEPTH || text.length > limit) throw tooLarge(role, loader)
    if (Array.isArray(value)) {
      text += '['
      for (let index = 0; index < value.length; index++) {
        if (index > 0) text += ','
        write(value[index], depth + 1)
      }
      text += ']'
    } else if (isPlainObject(value)) {
      // Query builders use symbols as operators. Skipping one would drop a filter without a trace.
      for (const symbol of Object.getOwnPropertySymbols(value)) {
        if (Object.prototype.propertyIsEnumerable.call(value, symbol)) leaf(symbol, role, loader)
      }
      let separator = ''
      text += '{'
      for (const name of Object.keys(value).sort()) {
        if (value[name] === undefined) continue
        text += `${separator}${JSON.stringify(name)}:`
        write(value[name], depth + 1)
        separator = ','
      }
      text += '}'
    } else text += leaf(value, role, loader)
  }

  write(root, 0)
  if (text.length > limit) throw tooLarge(role, loader)
  return text
}

function leaf(value: unknown, role: Role, loader: string | undefined): string {
  if (typeof value === 'string') return JSON.stringify(value)
  if (typeof value === 'number') return role === 'id' ? `"${digits(value)}"` : String(value)
  if (typeof value === 'bigint') return role === 'id' ? `"${value}"` : `${value}n`
  if (typeof value === 'boolean' || value === null || value === undefined) return String(value)
  if (isDate(value)) return `Date(${value.getTime()})`
  if (isUint8Array(value)) return `Bytes(${Buffer.from(value).toString('hex')})`
  throw new FreshloaderError(
    CODES[role],
    `Expected the ${role} to hold only primitives, dates, bytes, arrays and plain objects, but found ` +
      `${kindOf(value)}, which cannot be part of a key. Convert it, for example in the loader's ${FIXES[role]}.`,
    { loader },
  )
}

function digits(value: number | bigint): string {
  return String(Number.isInteger(value) ? BigInt(value) : value)
}

function tooLarge(role: Role, loader: string | undefined): FreshloaderError {
  const limit = role === 'id' ? MAX_ID_LENGTH : MAX_ARGS_LENGTH
  return new FreshloaderError(
    'LIMIT_EXCEEDED',
    `The ${role} is circular, or over the limit of ${limit} characters and ${MAX_DEPTH} levels. ` +
      'Pass only what identifies the value.',
    { loader },
  )
}
