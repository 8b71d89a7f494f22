import { type Internals, stateOn } from '../../../cache/internals.js'
import { isObject, obtain } from '../../../collections.js'
import type { BoundLoader } from '../../../definition/bound-loader.js'
import { argsOf, keptId, variantOf } from '../../../definition/variant.js'
import { textOf } from '../../../ids/spellings.js'
import type { ObservedLoader, Read } from '../../../read/observer.js'
import type { RequestLoader } from '../../../request/loader.js'
import { seatOf } from '../../operation/context.js'
import { Edits, fieldsOf, isData } from './edits.js'

/** The read that gave a value, or a row inside it. */
export interface LoadedBy {
  readonly loader: BoundLoader
  /** Undefined if the read came before the watch, and its ID cannot be told from its key. */
  readonly id: unknown
  /** The whole value that the read gave. */
  readonly value: unknown
  /** Where the row is in that value, as `rowsIn` names it. Absent for the value itself. */
  readonly place?: string
  /** Higher for a later read. */
  readonly order: number
  /** The request's loader for the variant. Absent for a row that was recognised in memory. */
  readonly reader?: ObservedLoader | undefined
  readonly edits?: Edits
}

/** What one mutation's request has been given. */
interface Watch {
  loadedBy(row: object): LoadedBy | undefined
  end(): void
}

type LoadedRowMap = WeakMap<object, LoadedBy>

/** Tells which objects came from a cache's loaders. A request is watched from its first mutation on; no other pays. */
export class LoadedRows {
  private readonly requests = new WeakMap<object, LoadedRowMap>()
  /** One item for each mutation that is running. `publish` has no context, so it looks in all. */
  private readonly running = new Set<{ readonly origins: LoadedRowMap }>()
  private readonly recognised: LoadedRowMap = new WeakMap()
  private reads = 0

  private constructor(private readonly internals: Internals) {}

  static of(internals: Internals): LoadedRows {
    return stateOn(internals, 'given rows', () => new LoadedRows(internals))
  }

  /** Starts before a mutation's resolver. Call `end` when the mutation has been answered. */
  watch(context: unknown): Watch {
    const mutation = { origins: this.rowsOf(context) }
    // Such as the viewer, whom an invalidation may drop from memory before the resolver returns.
    for (const field of Object.values(fieldsOf(Object(context)))) this.inMemory(field?.value, context)
    this.running.add(mutation)
    return {
      loadedBy: (row) => mutation.origins.get(row) ?? this.inMemory(row, context),
      end: () => void this.running.delete(mutation),
    }
  }

  /** For a caller with no context. */
  readonly loadedBy = (row: object): LoadedBy | undefined => {
    const origins = new Set([...this.running].flatMap(({ origins }) => origins.get(row) ?? []))
    const [first] = origins
    // An unshared loader fetches as its viewer, so the request must be beyond doubt.
    if (first) return first.loader.shared || origins.size === 1 ? first : undefined
    return this.inMemory(row, undefined)
  }

  private rowsOf(context: unknown): LoadedRowMap {
    const readers = this.readersIn(context)
    const request = readers[0]?.request
    if (!request) return new WeakMap()
    return obtain(this.requests, request, () => {
      const rows: LoadedRowMap = new WeakMap()
      const edits = new Edits()
      const onRead = (read: Read): void => {
        const { from, known, reader } = read
        const note = (value: unknown): void => this.note(rows, edits, read, value)
        if (from === 'memo') return
        if (known.value === undefined) known.promise?.then(note, () => {})
        else note(reader?.copyIfNeeded(known).value)
      }
      for (const reader of readers) for (const read of reader.pastReads()) onRead(read)
      request.observer.add({ onRead })
      return rows
    })
  }

  private note(
    rows: LoadedRowMap,
    edits: Edits,
    { variant, id, key, known, reader }: Read,
    value: unknown,
  ): void {
    const { loader } = variant
    if (!isObject(value) || rows.has(value)) return
    const kept = known.batch
      ? Object(known).id
      : id === undefined
        ? idOfHit(loader, key, value)
        : keptId(loader, id, key)
    const origin = { loader, reader, id: kept, value, edits, order: ++this.reads }
    rows.set(value, origin)
    try {
      // Such a value is the request's own, and a resolver may write to it.
      if (!loader.shared || (known.cached ?? known).value !== value) edits.remember(value)
      for (const [place, row] of rowsIn(value)) if (!rows.has(row)) rows.set(row, { ...origin, place })
    } catch {
      // A getter of the user's threw. That must not fail the read.
    }
  }

  /** The request's loaders of this cache, under whatever name the context has them. */
  private readersIn(context: unknown): RequestLoader[] {
    const loaders = [...this.internals.loaders.values()]
    const fields = Object.values(fieldsOf(Object(context))).map((field) => field?.value)
    for (const holder of [seatOf(context)?.shown, Object(context).loaders, ...fields].filter(isObject)) {
      try {
        const readerOf = ({ name }: BoundLoader): RequestLoader => holder[name] as RequestLoader
        if (loaders.every((loader) => loader.name in holder && readerOf(loader).loader === loader))
          return loaders.map(readerOf)
      } catch {
        // It is some other object of the context.
      }
    }
    return []
  }

  /** Recognises the frozen row of a typed loader that another request, or a direct read, was given. */
  private inMemory(row: unknown, context: unknown): LoadedBy | undefined {
    if (!isObject(row) || !Object.isFrozen(row)) return undefined
    if (this.recognised.has(row)) return this.recognised.get(row)
    for (const loader of this.internals.loaders.values()) {
      if (!loader.type || loader.table.entries === 0) continue
      try {
        const id = loader.idOf(row)
        if (id === undefined) continue
        const variant = variantOf(loader, argsOf(loader, undefined), loader.scope?.(context ?? {}))
        if (loader.table.find(loader.keyOf(id), variant.key)?.value !== row) continue
        this.recognised.set(row, { loader, id, value: row, order: 0 })
        break
      } catch {
        // The row is of another kind, or the context has no scope for this loader.
      }
    }
    return this.recognised.get(row)
  }
}

/** A memo keeps only the key of a hit. The row may have the ID; failing that, a key without `cacheKeyFn` spells it. */
function idOfHit(loader: BoundLoader, key: string, row: unknown): unknown {
  const guesses = [
    () => loader.idOf(row),
    () => (key.startsWith('~') ? JSON.parse(textOf(key)) : textOf(key)),
  ]
  for (const guess of loader.cacheKeyFn ? guesses.slice(0, 1) : guesses) {
    try {
      if (loader.keyOf(guess()) === key) return guess()
    } catch {}
  }
  return undefined
}

/** The ID that a row has in any loader, as text. */
export function rowId(row: unknown): string | undefined {
  const id: unknown = Object(row).id ?? Object(row)._id
  return id === undefined || id === null ? undefined : String(id)
}

/** The items of a list, and the rows with an ID anywhere in a value. Each has a name that a new version keeps. */
export function rowsIn(value: unknown): Map<string, object> {
  const rows = new Map<string, object>()
  const paths = new Map<object, string>(isObject(value) ? [[value, '']] : [])
  for (const [holder, path] of paths) {
    if (holder !== value && !isData(holder)) continue
    for (const [name, field] of Object.entries(fieldsOf(holder))) {
      const row: unknown = field?.value
      if (!isObject(row) || paths.has(row)) continue
      const place = Array.isArray(holder) ? path : `${path}.${name}`
      paths.set(row, place)
      const id = rowId(row)
      if (id !== undefined) obtain(rows, `${place} ${id}`, () => row)
      else if (place === '') rows.set(`${WITHOUT_ID}${rows.size}`, row)
    }
  }
  return rows
}

/** Starts the name of an item that has only its position, by which it cannot be found again. */
export const WITHOUT_ID = '#'
