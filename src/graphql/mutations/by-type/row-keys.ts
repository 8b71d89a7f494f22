import { isPlainObject, obtain, toList } from '../../../collections.js'
import { ANY_MISSING, isJunk } from '../../../definition/ids.js'
import type { LoaderSettings } from '../../../definition/loader-settings.js'
import { idKey } from '../../../ids/keys.js'
import { plainKeys } from '../../../ids/spellings.js'
import { isNeverCached } from '../../../invalidation/targets.js'

export type TypedLoader = Pick<LoaderSettings, 'name' | 'subject' | 'type' | 'idOf' | 'ids'>

/** What a row, a payload or some arguments tell about the entries of one loader. */
export interface Keys {
  /** The loader's own keys, in all their spellings. Absent if none is told, and empty if it is too large to be cached. */
  readonly own: readonly string[] | undefined
  /** Keys that entries depend on, such as the `id` of a row that is cached under its name. */
  readonly others: readonly string[]
}

const ID_FIELD = /^(_?id|uuid)$|[a-z\d](Id|ID|_id)$/

export function keysOfRow(loader: TypedLoader, row: unknown): Keys {
  if (typeof row !== 'object')
    return { own: ownKeys(loader, row, itself), others: withUnknown(loader, plain(row)) }
  const own = ownKeys(loader, row)
  const others = [...loader.ids.targetKeysOfRow(row), ...plain(Object(row).id)]
  if (own) return { own, others }
  // A resolver may give `{ postId }` for a post, and leave the rest to the fields' resolvers.
  const named = keysInPayload(loader, '_', row)
  return { own: named.own, others: others.concat(named.others) }
}

/** What a payload keeps for its field `author` of type `User`: `authorId`, `userId`, their plurals, or `id`. */
export function keysInPayload(loader: TypedLoader, field: string, payload: unknown): Keys {
  const named = pattern(`^(${field}|${field.replace(/s$/, '')}|${loader.type})?_?ids?$`)
  const holder = typeof payload === 'object' ? Object(payload) : { id: payload }
  const { own, others } = merged(
    Object.keys(holder)
      .filter((name) => named.test(name))
      .flatMap((name) => toList(holder[name]).map((id) => keysOfId(loader, name, id))),
  )
  return { own, others: withUnknown(loader, others) }
}

/** What arguments give for a loader of `User`: what `idOf` finds, `id`, `userId`, `nodeId` and their plurals, at any depth. */
export function keysInArguments(loader: TypedLoader, args: unknown): Keys {
  const named = pattern(`^(${loader.type}|node|global)?_?ids?$`)
  const found: Keys[] = []
  const inputs = new Set([args])
  const lists = new Set<unknown>()
  for (const input of inputs) {
    if (!isPlainObject(input)) continue
    found.push({ own: ownKeys(loader, input), others: [] })
    for (const [name, value] of Object.entries(input)) {
      const isNamed = named.test(name)
      for (const item of toList(value)) {
        if (Array.isArray(item) && !lists.has(item)) {
          lists.add(item)
          inputs.add({ [name]: item })
        } else if (typeof item === 'object') inputs.add(item)
        else if (isNamed) found.push(keysOfId(loader, name, item))
      }
    }
  }
  return merged(found)
}

/** True if a write may have changed the row's key, and the row has nothing that leads to the entry under the old one. */
export function mayBeRenamed(loader: TypedLoader, row: unknown): boolean {
  if (typeof row !== 'object' || plain(Object(row).id).length > 0) return false
  return !keyFields(loader).every((field) => ID_FIELD.test(field))
}

/** Adds what drops the entries whose rows do not show their keys, unless the loader is known to have none. */
export function withUnknown(loader: TypedLoader, keys: readonly string[]): readonly string[] {
  return keys.length === 0 || loader.ids.isKeyedByRowId ? keys : [...keys, ANY_MISSING]
}

/** The fields of a row that the loader's `idOf` reads. */
export function keyFields(loader: TypedLoader): readonly string[] {
  if (loader.ids.keyFields) return loader.ids.keyFields
  const fields = new Set<string>()
  const get = (_: object, name: string | symbol): string => {
    fields.add(String(name))
    return '1'
  }
  ownKeys(loader, new Proxy({}, { get }))
  loader.ids.keyFields = [...fields]
  return loader.ids.keyFields
}

/** For an ID that came under this name, without its row. */
function keysOfId(loader: TypedLoader, name: string, id: unknown): Keys {
  const row = { id, _id: id, [name]: id }
  const [field = '', ...more] = keyFields(loader)
  const isKey = more.length === 0 && pattern(`^(${loader.type})?_?id$`).test(field)
  // `idOf` may expect the database's form of the ID, as in `row._id.toHexString()`.
  const own = ownKeys(loader, row) ?? (isKey ? ownKeys(loader, id, itself) : undefined)
  return { own, others: plain(id) }
}

const itself = (id: unknown): unknown => id

function ownKeys(
  loader: TypedLoader,
  row: unknown,
  idOf: (row: unknown) => unknown = loader.idOf,
): string[] | undefined {
  try {
    const id = idOf(row)
    if (id === undefined || id === null) return undefined
    if (isPlainObject(id) && Object.values(id).includes(undefined)) return undefined
    const keys = loader.ids.targetKeys(id)
    return isJunk(keys[0] as string, row) ? undefined : keys
  } catch (thrown) {
    return isNeverCached(thrown) ? [] : undefined
  }
}

/** The keys of an ID as a row holds it, whatever the loader makes of its own IDs. */
function plain(id: unknown): string[] {
  if (id === undefined || id === null) return []
  try {
    const key = idKey(id, undefined)
    return [key, ...plainKeys(key)]
  } catch {
    return []
  }
}

function merged(all: readonly Keys[]): Keys {
  const own = all.some(({ own }) => own) ? all.flatMap(({ own }) => own ?? []) : undefined
  return { own, others: all.flatMap(({ others }) => others) }
}

// The names come from schemas, so there are few.
const patterns = new Map<string, RegExp>()

function pattern(source: string): RegExp {
  return obtain(patterns, source, () => new RegExp(source, 'i'))
}
