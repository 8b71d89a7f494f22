import {
  defaultTypeResolver,
  type GraphQLField,
  type GraphQLObjectType,
  type GraphQLOutputType,
  type GraphQLResolveInfo,
  getNullableType,
  isAbstractType,
  isListType,
} from 'graphql'
import { internalsOf } from '../api/internals.js'
import { isPlainObject, isThenable, obtain } from '../collections.js'
import { FreshloaderError, isError, quote } from '../errors.js'
import type { Changes } from '../events/changes.js'
import type { Loader } from '../request/types.js'
import { idIn, idsInArguments, idsInPayload, type TypedLoader, TypedLoaders } from './typed-loaders.js'
import type { AnyCache, FieldCall } from './types.js'

/** Called after the invalidation, it gives a part of the result with the cached rows in it loaded anew. */
type Renew = (() => Promise<unknown>) | undefined

/** A row inside an entity is taken as it stands. Elsewhere, promises are awaited. */
type Position = 'payload' | 'entity'

type Field = GraphQLField<unknown, unknown>

/** Finds the rows of typed loaders in a mutation's result. It follows the schema, never the client's selection. */
export class ResultWalk {
  private readonly loaders: readonly TypedLoader[]
  private readonly typed: TypedLoaders
  /** For each loader and key, the ID and the distinct objects that had it. */
  private readonly found = new Map<TypedLoader, Map<string, { id: unknown; rows: Set<unknown> }>>()
  private readonly seen = new Map<string, Set<unknown>>()
  private readonly unidentified = new Set<TypedLoader>()
  private readonly what: string
  private partlyFailed = false

  constructor(
    private readonly cache: AnyCache,
    private readonly call: FieldCall & { readonly info: GraphQLResolveInfo },
    private readonly changes: Changes,
  ) {
    this.loaders = [...internalsOf(cache).loaders.values()].filter((loader) => loader.type !== undefined)
    this.typed = new TypedLoaders(call.info.schema, this.loaders)
    this.what = `Reading the result of ${quote(call.info.fieldName)}`
  }

  /** Adds what it finds to the changes. It awaits a payload's promises too, which may be writes. Never rejects. */
  async run(result: unknown): Promise<Renew> {
    const { args, info } = this.call
    const renew = await this.visit(info.returnType, () => result, 'payload')
    for (const [loader, rows] of this.found)
      this.add(
        loader,
        [...rows.values()].map(({ id }) => id),
      )
    for (const loader of this.typed.within(info.returnType)) {
      if (this.partlyFailed || !this.found.has(loader)) this.add(loader, idsInArguments(loader, args))
    }
    for (const loader of this.unidentified) {
      const ids = idsInArguments(loader, args)
      if (ids.length > 0) this.add(loader, ids)
      else {
        const message = `${quote(info.fieldName)} returned a row with no ID, so the whole loader was invalidated. Return what idOf reads.`
        this.giveUp([loader], new FreshloaderError('INVALID_RESULT', message, { loader: loader.name }))
      }
    }
    return renew
  }

  private async visit(declared: GraphQLOutputType, read: () => unknown, position: Position): Promise<Renew> {
    try {
      const value = await this.settle(read(), position)
      if (value === null || value === undefined) return undefined
      const type = getNullableType(declared)
      if (isListType(type)) return await this.visitList(type.ofType, value, position)
      const name = isAbstractType(type)
        ? await (type.resolveType ?? defaultTypeResolver)(value, this.call.context, this.call.info, type)
        : type.name
      const object = this.typed.possible(type).find((one) => one.name === name)
      if (object) return await this.visitObject(object, value, position)
      if (name === undefined || name === null) throw new Error(`a value of ${type.name} has no known type`)
    } catch (thrown) {
      if (position === 'payload') this.giveUp(this.typed.within(declared), thrown)
    }
    return undefined
  }

  /** A part that failed is GraphQL's to report. Like a mutation that throws, it may have written. */
  private async settle(value: unknown, position: Position): Promise<unknown> {
    // Awaiting an ORM's lazy relation would run a query, and the next, without end.
    if (position === 'entity')
      return typeof value === 'object' && !('then' in Object(value)) ? value : undefined
    try {
      const settled = await value
      if (!isError(settled)) return settled
    } catch {}
    this.partlyFailed = true
    return undefined
  }

  private async visitList(type: GraphQLOutputType, list: unknown, position: Position): Promise<Renew> {
    const iterator: unknown = Object(list)[Symbol.iterator]?.()
    if (iterator === undefined || iterator === list)
      throw new Error('a list can be read only once; return an array')
    const items = [...(list as Iterable<unknown>)].map((item, index) =>
      position === 'payload' && Array.isArray(list) ? awaitedOnce(list, index) : item,
    )
    const renews = await Promise.all(items.map((item) => this.visit(type, () => item, position)))
    if (!renews.some(Boolean)) return undefined
    return async () => items.map((item, index) => renews[index]?.() ?? item)
  }

  private async visitObject(type: GraphQLObjectType, value: unknown, position: Position): Promise<Renew> {
    const seen = obtain(this.seen, `${position} ${type.name}`, () => new Set())
    const isPayload = position === 'payload' && this.typed.isPayload(type)
    // A row that the payload holds twice is renewed twice. No cycle passes through that position.
    if (seen.has(value) && (isPayload || position === 'entity')) return undefined
    seen.add(value)
    const fields = Object.values(type.getFields()).filter(
      (field) => this.typed.possible(field.type).length > 0,
    )

    if (isPayload) {
      const renews = await Promise.all(fields.map((field) => this.visitField(field, value)))
      if (!renews.some(Boolean) || !isPlainObject(value)) return undefined
      return async () => {
        const renewed = fields.flatMap(({ name }, index) => (renews[index] ? [[name, renews[index]()]] : []))
        return {
          ...value,
          ...Object.fromEntries(await Promise.all(renewed.map((pair) => Promise.all(pair)))),
        }
      }
    }
    const renews = await Promise.all(
      this.typed.of(type).map((loader) => this.visitRow(loader, value, position)),
    )
    const own = (field: Field): unknown => Object.getOwnPropertyDescriptor(value, field.name)?.value
    await Promise.all(fields.map((field) => this.visit(field.type, () => own(field), 'entity')))
    return renews.find(Boolean)
  }

  /** A field's resolver is never run: below a namespace of mutations, it would be a write that nobody asked for. */
  private visitField(field: Field, payload: unknown): Promise<Renew> {
    return this.visit(
      field.type,
      () => {
        const held = awaitedOnce(payload, field.name)
        if (held !== undefined && typeof held !== 'function') return held
        for (const loader of this.typed.possible(field.type).flatMap((type) => this.typed.of(type))) {
          this.add(loader, idsInPayload(loader, field.name, payload))
        }
        return undefined
      },
      'payload',
    )
  }

  private async visitRow(loader: TypedLoader, row: unknown, position: Position): Promise<Renew> {
    const id = idIn(loader, row)
    if (id === undefined) {
      if (position === 'payload') this.unidentified.add(loader)
      return undefined
    }
    const byKey = obtain(this.found, loader, () => new Map())
    const { rows } = obtain(byKey, loader.keyOf(id), () => ({ id, rows: new Set() }))
    if (position === 'entity') return undefined
    rows.add(row)

    // A resolver that writes and then returns `loaders.user.load(id)` has the row from before its write.
    const own: Loader<unknown, unknown> | undefined = Object(this.call.context).loaders?.[loader.name]
    if (!own || typeof row !== 'object' || !Object.isFrozen(row)) return undefined
    const load = (): Promise<unknown> => new Promise((resolve) => resolve(own.load(id))).catch(() => null)
    if ((await load()) !== row) return undefined
    // Beside another version of itself, the old row is there on purpose. So is one that has been deleted.
    return async () => (rows.size > 1 ? row : ((await load()) ?? row))
  }

  private add(loader: TypedLoader, ids: readonly unknown[]): void {
    this.changes.add({ [loader.name]: ids }, 'refuse', this.what)
  }

  private giveUp(loaders: Iterable<TypedLoader>, thrown: unknown): void {
    const names = [...loaders].map(({ name }) => name)
    if (names.length === 0) return
    this.changes.add({ $all: names }, 'refuse', this.what)
    internalsOf(this.cache).events.reportThrown(this.what, thrown)
  }
}

/** A query builder runs each time it is awaited, and GraphQL awaits it after us. So a promise takes its place. */
function awaitedOnce(holder: unknown, key: string | number): unknown {
  const held: unknown = Object(holder)[key]
  if (!isThenable(held) || held instanceof Promise) return held
  const promise = Promise.resolve(held)
  Reflect.set(Object(holder), key, promise)
  return promise
}
