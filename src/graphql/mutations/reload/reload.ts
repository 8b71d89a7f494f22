import type { Internals } from '../../../cache/internals.js'
import { isObject, obtain } from '../../../collections.js'
import type { Loader } from '../../../definition/request-types.js'
import { FreshloaderError, isError, messageOf } from '../../../errors.js'
import { keyFields, type TypedLoader } from '../by-type/row-keys.js'
import { fieldsOf, isData, writable } from './edits.js'
import { type LoadedBy, rowId, rowsIn, WITHOUT_ID } from './loaded-rows.js'

type AnyLoader = Pick<Loader<unknown, unknown>, 'load'> & { clear(id: unknown): unknown }

/** What the schema tells about the objects in a result. An event has no schema. */
export interface Shapes {
  /** What each promise in a payload gave. */
  readonly awaited: ReadonlyMap<unknown, unknown>
  /** The objects that stand for a type. No other instance of a class is searched. */
  readonly objects: ReadonlySet<unknown>
  /** The rows of typed loaders. All versions of one row have the same name. */
  readonly rows: ReadonlyMap<unknown, { readonly name: string; readonly loaders: readonly TypedLoader[] }>
}

const NO_SHAPES: Shapes = { awaited: new Map(), objects: new Set(), rows: new Map() }
const OLD_ON_PURPOSE = /^(before|old|previous|deleted|removed)($|[A-Z_])/

/**
 * A resolver that writes and then returns `loaders.post.load(id)` has the row from before its write. This finds such
 * rows in a result or an event, and gives a copy of it in which they have been loaded again.
 */
export class Reload {
  private readonly loaded = new Map<object, LoadedBy>()
  /** For each object, those that hold it and under which name. */
  private readonly holders = new Map<object, [holder: object, name: string][]>()
  private readonly places = new Map<unknown, Map<string, object>>()
  private request: Promise<object> | undefined

  /** Call it before the invalidation, while memory still has the rows. */
  constructor(
    private readonly internals: Internals,
    private readonly root: unknown,
    loadedBy: (row: object) => LoadedBy | undefined,
    private readonly context: unknown = undefined,
    private readonly shapes = NO_SHAPES,
  ) {
    if (isObject(root)) this.holders.set(root, [])
    for (const [value] of this.holders) {
      try {
        this.search(value, loadedBy(value))
      } catch {
        // Only a proxy can throw here, and it must not cost the invalidation. It is left as it is.
      }
    }
  }

  get isNeeded(): boolean {
    return this.loaded.size > 0
  }

  /** Call it after the invalidation. A row that cannot be loaded again gives way to its error. Never rejects. */
  async run(): Promise<unknown> {
    const reloaded = new Map<unknown, unknown>()
    const kept = this.oldOnPurpose()
    const reloadOne = async ([old, origin]: [object, LoadedBy]): Promise<void> => {
      const fresh = kept.has(old) ? old : await this.newVersion(old, origin).catch(this.failure(origin))
      if (fresh !== old) reloaded.set(old, fresh)
    }
    await Promise.all([...this.loaded].map(reloadOne))

    // The loop also reaches the holders that it adds, and so copies everything up to the root.
    for (const [old, fresh] of reloaded) {
      for (const [holder, name] of this.holders.get(old as object) ?? []) {
        if (OLD_ON_PURPOSE.test(name)) continue
        if (this.shapes.awaited.has(holder)) reloaded.set(holder, fresh)
        else {
          const copy = obtain(reloaded, holder, () =>
            holder instanceof Set ? [...holder] : writable(holder),
          )
          Reflect.defineProperty(copy as object, name, { value: fresh })
        }
      }
    }
    return reloaded.get(this.root) ?? this.root
  }

  private search(value: object, origin: LoadedBy | undefined): void {
    // A list that the resolver has edited is its own, and only its items are loaded again.
    if (origin && !(Array.isArray(value) && origin.edits?.has(value))) this.loaded.set(value, origin)
    else {
      for (const [name, held] of this.contents(value)) {
        if (isObject(held)) obtain(this.holders, held, () => []).push([value, name])
      }
    }
  }

  private contents(value: object): [name: string, held: unknown][] {
    const { awaited, objects } = this.shapes
    if (awaited.has(value)) return [['', awaited.get(value)]]
    if (value instanceof Set) return Object.entries([...value])
    if (!isData(value) && !objects.has(value) && value !== this.root) return []
    if (ArrayBuffer.isView(value)) return []
    // One by one, which is several times faster than `fieldsOf` on a long list.
    return Object.getOwnPropertyNames(value).map((name) => [
      name,
      Object.getOwnPropertyDescriptor(value, name)?.value,
    ])
  }

  /** The rows that are there as `before` or the like, or beside a version that the write or a later read gave. */
  private oldOnPurpose(): Set<object> {
    const kept = new Set<object>()
    const versions = new Map<string | undefined, object[]>()
    for (const [row, holders] of this.holders) {
      if (holders.length > 0 && holders.every(([, name]) => OLD_ON_PURPOSE.test(name))) kept.add(row)
      obtain(versions, this.nameOf(row), () => []).push(row)
    }
    versions.delete(undefined)
    for (const rows of versions.values()) {
      const latest = new Map<unknown, number>()
      const origins = rows.map((row) => this.loaded.get(row))
      for (const origin of origins) {
        const read = origin?.reader ?? origin?.loader
        latest.set(read, Math.max(latest.get(read) ?? 0, origin?.order ?? 0))
      }
      const isWritten = rows.some((row) => !this.loaded.has(row) && !kept.has(row))
      for (const [index, origin] of origins.entries()) {
        const isEarlier = origin && origin.order < (latest.get(origin.reader ?? origin.loader) as number)
        if (isWritten || isEarlier) kept.add(rows[index] as object)
      }
    }
    return kept
  }

  /** Without a type, two objects are versions of one row if they have the same ID and the same fields. */
  private nameOf(row: object): string | undefined {
    const typed = this.shapes.rows.get(row)
    if (typed) return typed.name
    const id = fieldsOf(row).id?.value
    return id === undefined || isObject(id) ? undefined : ` ${String(id)} ${Object.keys(row).sort()}`
  }

  private async newVersion(old: object, origin: LoadedBy): Promise<unknown> {
    const { loader, place, edits } = origin
    if (origin.id === undefined) throw this.lost(origin)
    const value = await this.reload(origin)
    let fresh = place === undefined ? value : obtain(this.places, value, () => rowsIn(value)).get(place)
    if (place?.startsWith(WITHOUT_ID)) fresh = undefined
    if (Array.isArray(old) && Array.isArray(fresh) && fresh.length === 0 && old.length > 0) {
      // Either the list has lost its last rows, or the result is the rows that were deleted.
      const gone = await Promise.all(old.map((row) => this.elsewhere(row, origin)))
      return gone.includes(undefined) ? old : fresh
    }
    // After a rename, the old name gives nothing, or the row that has taken it.
    if (fresh === undefined || fresh === null || rowId(fresh) !== rowId(old)) {
      if (place === undefined && !origin.reader?.hasArgs && isKeyOf(origin, old)) return fresh ?? old
      fresh = await this.elsewhere(old, origin)
      // Another loader may show what this one hides from the viewer.
      if (fresh && (loader.scope || !loader.shared)) throw this.lost(origin)
    }
    return fresh ? (edits?.carry(old, fresh) ?? fresh) : old
  }

  private async reload({ loader, reader, id, value }: LoadedBy): Promise<unknown> {
    const own = reader ?? (await this.loaderNamed(loader.name))
    const again = await own.load(id)
    if (again !== value) return again
    // Nothing has invalidated it, yet the write may have changed it.
    own.clear(id)
    return own.load(id)
  }

  /** Looks by its ID for a row that has left its place. Gives nothing if it has been deleted, or if nobody can tell. */
  private async elsewhere(row: object, origin: LoadedBy): Promise<unknown> {
    const { loaders, observers } = this.internals
    const id = rowId(row)
    const byId = this.shapes.rows.get(row)?.loaders.find((loader) => {
      const isById =
        loader.ids.isKeyedByRowId !== false && keyFields(loader).every((name) => /^_?id$/.test(name))
      return isById && id !== undefined && !loaders.get(loader.name)?.groupBy
    })
    if (byId) return (await (await this.loaderNamed(byId.name)).load(byId.idOf(row))) ?? undefined
    observers.reportOnce(this.lost(origin))
    return undefined
  }

  private async loaderNamed(name: string): Promise<AnyLoader> {
    this.request ??= this.internals.requests.forRequest(this.context)
    return Reflect.get(await this.request, name)
  }

  private lost({ loader }: LoadedBy): FreshloaderError {
    const message =
      'A result or an event holds a row that was loaded before the write, and its new version was not found. ' +
      'Return the row that the write gave you, or a copy if the row has been deleted.'
    return new FreshloaderError('INVALID_RESULT', message, { loader: loader.name })
  }

  private failure({ loader }: LoadedBy): (thrown: unknown) => Error {
    return (cause) => {
      const error = isError(cause) ? cause : new FreshloaderError('FETCH_FAILED', messageOf(cause), { cause })
      // An engine may not be able to carry an error to its subscribers.
      if (this.shapes === NO_SHAPES) {
        this.internals.observers.reportThrown('Loading the row of an event again', error, loader.name)
      }
      return error
    }
  }
}

/** True if the row was loaded by its own ID, so that a miss means that it has been deleted. */
function isKeyOf({ loader, id }: LoadedBy, row: object): boolean {
  const own = rowId(row)
  return own !== undefined && (String(id) === own || loader.ids.spellingsOf(id).includes(own))
}
