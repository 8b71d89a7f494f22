import { isPlainObject } from '../collections.js'
import { escapeText, idKey } from '../ids/keys.js'
import {
  integerIn,
  leadingIntegers,
  lowerCase,
  nodeIdIn,
  objectIdIn,
  plainKeys,
  textOf,
  uuidIn,
} from '../ids/spellings.js'
import type { IdType } from './loader-types.js'

/** Each gives the one spelling of an ID of that type, or nothing if the text cannot be one. */
const ID_TYPES = { integer: integerIn, uuid: uuidIn, objectId: objectIdIn, 'case-insensitive': lowerCase }

export const ID_TYPE_NAMES = Object.keys(ID_TYPES) as IdType[]

/** Stands for the missing IDs, and the rows with no ID, of a loader whose rows do not tell their keys. No ID has this key. */
export const ANY_MISSING = '~missing'

interface IdOptions {
  readonly idType?: IdType | undefined
  readonly type?: string | undefined
  readonly cacheKeyFn?: ((key: unknown) => unknown) | undefined
  readonly idOf?: ((row: unknown) => unknown) | undefined
}

/** What a loader makes of its IDs. Dropping too much is always safe, so a target has many keys, and a read only one. */
export class Ids {
  /** Whether a row is cached under its own ID. Undefined while that is not known. */
  isKeyedByRowId: boolean | undefined = undefined
  /** True once the source has answered an ID beside rows that nobody asked for, as one that returns a whole table does. */
  getsExtraRows = false
  /** The fields of a row that `idOf` reads, once a mutation has needed to know. */
  keyFields: readonly string[] | undefined = undefined
  private readonly spell: ((text: string) => string | undefined) | undefined

  constructor(
    private readonly loader: string,
    private readonly options: IdOptions,
  ) {
    this.spell = options.idType && ID_TYPES[options.idType]
  }

  /** The key of the entry that a read of the ID uses. Throws INVALID_ID or LIMIT_EXCEEDED. */
  keyOf(id: unknown): string {
    const key = this.literalKey(id)
    return this.spell ? (this.typedKey(key) ?? key) : key
  }

  /** False of a key that cannot be of the loader's `idType`. */
  isPossible(key: string): boolean {
    return !this.spell || this.typedKey(key) !== undefined
  }

  /** The ID that the source gets for a key of the loader's `idType`. */
  idWithKey(key: string): string | number {
    return this.options.idType === 'integer' && Number.isSafeInteger(Number(key)) ? Number(key) : textOf(key)
  }

  /** The ID's key, and those of its other spellings. An entry depends on these, and a target drops them. Throws as `keyOf`. */
  spellingsOf(id: unknown): string[] {
    const literal = this.literalKey(id)
    const keys = [literal, ...plainKeys(literal)]
    if (this.options.cacheKeyFn && isPlainObject(id)) {
      // The function may depend on the order of properties, or not expect a global ID that was taken apart.
      const sorted = Object.fromEntries(Object.entries(id).sort(([a], [b]) => (a < b ? -1 : 1)))
      for (const other of [sorted, nodeIdIn(id)]) keys.push(...attempt(() => [this.literalKey(other)]))
    }
    return this.spell ? keys.flatMap((key) => [this.typedKey(key) ?? key, key]) : keys
  }

  /** The keys that invalidating the ID drops. Throws as `keyOf`. */
  targetKeys(id: unknown): string[] {
    const keys = this.spellingsOf(id)
    return Number.isSafeInteger(id) ? keys : keys.concat(keys.flatMap(leadingIntegers))
  }

  /** The keys that a row goes by: what `idOf` gives and, for a loader with a `type`, the row's `id`. Never throws. */
  keysOfRow(row: unknown): string[] {
    if (typeof row !== 'object' || row === null || Array.isArray(row)) return []
    const { idOf, idType, type, cacheKeyFn } = this.options
    // Many rows have no `id`, and making an error for each would cost more than caching it.
    const ifAny = (id: unknown, keysOf: (id: unknown) => string[]): string[] =>
      id === undefined || id === null ? [] : keysOf(id)
    const keys =
      idOf || idType || !cacheKeyFn ? attempt(() => ifAny(this.idOf(row), (id) => this.spellingsOf(id))) : []
    if (type || (cacheKeyFn && !idOf))
      keys.push(...attempt(() => ifAny(Object(row).id, (id) => [idKey(id, undefined)])))
    return keys.filter((key) => !isJunk(key, row))
  }

  /** The keys that a mutation which returns the row drops. None if the row has no ID. Never throws. */
  targetKeysOfRow(row: unknown): string[] {
    const keys = this.keysOfRow(row)
    // A new row may be cached as missing under a key that the row does not show.
    return keys.length === 0 || this.isKeyedByRowId ? keys : [...keys, ANY_MISSING]
  }

  /** Rows whose `id` is their key prove nothing without `idOf`: in a one-to-one table, the two columns start out equal. */
  noteRow(hasItsKey: boolean): void {
    if (!hasItsKey) this.isKeyedByRowId = false
    else if (this.options.idOf) this.isKeyedByRowId ??= true
  }

  idOf(row: unknown): unknown {
    const { idOf, idType } = this.options
    return idOf ? idOf(row) : idType === 'objectId' ? (Object(row)._id ?? Object(row).id) : Object(row).id
  }

  private literalKey(given: unknown): string {
    const { cacheKeyFn, idType } = this.options
    const id = cacheKeyFn && given !== null && given !== undefined ? cacheKeyFn(given) : given
    const isObjectId = idType === 'objectId' && typeof Object(id).toHexString === 'function'
    return idKey(isObjectId ? Object(id).toHexString() : id, this.loader)
  }

  private typedKey(key: string): string | undefined {
    const text = key.startsWith('~') ? undefined : this.spell?.(key.includes('%') ? textOf(key) : key)
    return text === key || text === undefined ? text : escapeText(text)
  }
}

const JUNK = /^(undefined|NaN|\[object Object\])$|(^|[^\p{L}\d])undefined($|[^\p{L}\d])/u

/**
 * True of the key of text that was made from an absent value, as `String(row.id)` does for a row with no `id`.
 * Text that the row itself holds, such as the slug `undefined-behaviour`, is an ID.
 */
export function isJunk(key: string, row?: unknown): boolean {
  const text = key.includes('%') ? textOf(key) : key
  if (!JUNK.test(text)) return false
  const held = typeof row === 'object' && row !== null ? [Object(row).id, ...Object.values(row)] : [row]
  return !held.some((field) => typeof field === 'string' && JUNK.test(field) && text.includes(field))
}

function attempt(keys: () => string[]): string[] {
  try {
    return keys()
  } catch {
    return []
  }
}

/**
 * The JavaScript types in which an ID's numbers are written, as bits: 1 for text, 2 for a number, 4 for a bigint.
 * They share a key, but a source that compares with `===` may find one and miss another. 0 if the ID has no number.
 */
export function idTypesOf(id: unknown): number {
  if (typeof id === 'string') return /^-?\d+(\.\d+)?$/.test(id) ? 1 : 0
  if (typeof id !== 'object' || id === null)
    return typeof id === 'number' ? 2 : typeof id === 'bigint' ? 4 : 0
  return isPlainObject(id) ? Object.values(id).reduce<number>((forms, part) => forms | idTypesOf(part), 0) : 0
}

/** False if the value says that the ID is missing, and no fetch has tried this form of it. */
export function missAppliesTo({ missingIdTypes }: { readonly missingIdTypes: number }, id: unknown): boolean {
  return missingIdTypes === 0 || (idTypesOf(id) & ~missingIdTypes) === 0
}
