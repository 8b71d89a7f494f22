// People and databases spell one ID in many ways. Everything here works on the text of an ID, and knows no loader.
import { isPlainObject } from '../collections.js'
import { escapeText, idKey, unescapeText } from './keys.js'

const PLAIN_INTEGER = /^(0|-?[1-9]\d*)$/
const PLAIN_UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/
const DECIMAL = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?/i
/** Far past any integer column, and it keeps a client from making BigInt work hard. */
const LONGEST_INTEGER = 200

/** The digits of an integer as PostgreSQL or MySQL reads it: `' +07'`, `'0x7'`, `'1_000'`, `'7.0'`. */
export function integerIn(text: string): string | undefined {
  if (PLAIN_INTEGER.test(text)) return text
  const bare = text.trim().replace(/^([+-]?)0+(?=\d)/, '$1')
  if (bare.length > LONGEST_INTEGER) return undefined
  const [, sign, digits] =
    /^([+-]?)(\d+(?:_\d+)*|0x(?:_?[\da-f])+|0o(?:_?[0-7])+|0b(?:_?[01])+)(?:\.0*)?$/i.exec(bare) ?? []
  if (digits) return String(BigInt(digits.replaceAll('_', '')) * (sign === '-' ? -1n : 1n))
  return DECIMAL.exec(bare)?.[0] === bare && Number.isSafeInteger(Number(bare))
    ? String(Number(bare))
    : undefined
}

/** A UUID in any case, with or without braces and hyphens, as PostgreSQL prints it. */
export function uuidIn(text: string): string | undefined {
  if (PLAIN_UUID.test(text)) return text
  const [, braced, bare = braced] = /^(?:\{(.{32,39})\}|(.{32,39}))$/.exec(text) ?? []
  if (!bare || !/^[\da-f]{4}(-?[\da-f]{4}){7}$/i.test(bare)) return undefined
  return bare
    .replaceAll('-', '')
    .toLowerCase()
    .replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-')
}

export function objectIdIn(text: string): string | undefined {
  return text.length === 24 && /^[\da-f]+$/i.test(text) ? text.toLowerCase() : undefined
}

/** Letter by letter, as databases do it. JavaScript alone treats a final sigma and a dotted I differently. */
export function lowerCase(text: string): string {
  return text.replaceAll('Σ', 'σ').replaceAll('İ', 'i').toLowerCase()
}

/** The text of a key. That of a composite ID is JSON, unless it holds dates or bytes. */
export function textOf(key: string): string {
  return unescapeText(key.startsWith('~') ? key.slice(1) : key)
}

/** The keys of the plain spellings of whatever integer, UUID, ObjectId, global ID or JSON this key may stand for. */
export function plainKeys(key: string): string[] {
  if (PLAIN_INTEGER.test(key) ? key.length < 32 : PLAIN_UUID.test(key)) return []
  const text = textOf(key)
  const json = jsonIn(text)
  const inner = json ? nodeIdIn(json) : globalIdIn(text)
  const keys = [integerIn(text), uuidIn(text), objectIdIn(text)].flatMap((plain) => plain ?? [])
  if (json)
    keys.push(
      ...compositeKey(
        json,
        (leaf) => uuidIn(leaf) ?? objectIdIn(leaf) ?? integerIn(leaf) ?? globalIdIn(leaf) ?? leaf,
      ),
    )
  if (inner !== undefined) keys.push(escapeText(inner), ...plainKeys(escapeText(inner)))
  return keys.filter((other) => other !== key)
}

/** MySQL compares a number with any text that starts with it, and so does code that calls `parseInt`. */
export function leadingIntegers(key: string): string[] {
  const text = textOf(key).trim()
  if (PLAIN_INTEGER.test(text) || uuidIn(text) || objectIdIn(text)) return []
  return [/^[+-]?\d+/, DECIMAL].flatMap((start) => integerIn(start.exec(text)?.[0] ?? '') ?? [])
}

/** Equal for two keys only if they cannot be different rows, like the two cases of a UUID. */
export function sameRowText(key: string, isNumberColumn: boolean): string {
  const plain = (text: string): string => uuidIn(text) ?? objectIdIn(text) ?? text
  const text = textOf(key)
  const json = jsonIn(text)
  return (
    (json && compositeKey(json, plain)[0]) ?? (isNumberColumn ? integerIn(text) : undefined) ?? plain(text)
  )
}

/** Equal for two keys that some database or collation takes for the same: in case, accents, padding or notation. */
export function looseText(key: string): string {
  if (PLAIN_INTEGER.test(key)) return key
  const loose = (text: string): string => {
    const bare = (globalIdIn(text) ?? text).trim()
    const number = integerIn(bare) ?? (DECIMAL.exec(bare)?.[0] === bare ? String(Number(bare)) : undefined)
    return number ?? uuidIn(bare) ?? bare.normalize('NFKD').replace(/\p{M}/gu, '').toUpperCase().toLowerCase()
  }
  const text = textOf(key)
  const json = jsonIn(text)
  return (json && compositeKey(json, loose)[0]) ?? loose(text)
}

/** The ID inside a Relay global ID, which is `Type:id` in base64. */
function globalIdIn(text: string): string | undefined {
  if (!/^\s*[\w+/-]{4,}=*\s*$/.test(text)) return undefined
  return /^[A-Za-z_]\w*:([^\p{Cc}\ufffd]+)$/u.exec(Buffer.from(text, 'base64').toString())?.[1]
}

/** The ID inside a global ID that Pothos or graphql-relay has taken apart. */
export function nodeIdIn(value: unknown): string | undefined {
  if (!isPlainObject(value)) return undefined
  const { id, typename, type, __typename, ...others } = value
  const isNode = typeof (typename ?? type ?? __typename) === 'string' && Object.keys(others).length === 0
  return isNode && /^(string|number|bigint)$/.test(typeof id) ? String(id) : undefined
}

function jsonIn(text: string): object | undefined {
  try {
    return /^[[{]/.test(text) ? JSON.parse(text) : undefined
  } catch {
    return undefined
  }
}

/** The key of JSON with each text rewritten, whatever the order of its properties. None if it is over the limit. */
function compositeKey(json: object, rewrite: (leaf: string) => string): string[] {
  try {
    const rewritten = JSON.parse(JSON.stringify(json), (_, leaf) =>
      typeof leaf === 'string' ? rewrite(leaf) : leaf,
    )
    return [idKey({ ...rewritten }, undefined)]
  } catch {
    return []
  }
}
