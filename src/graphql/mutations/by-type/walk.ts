import { setImmediate as nextTurn } from 'node:timers/promises'
import {
  defaultTypeResolver,
  type GraphQLObjectType,
  type GraphQLOutputType,
  type GraphQLResolveInfo,
  getNamedType,
  getNullableType,
  isAbstractType,
  isListType,
} from 'graphql'
import type { Internals } from '../../../cache/internals.js'
import { chunks, obtain } from '../../../collections.js'
import { FreshloaderError, isError, quote } from '../../../errors.js'
import type { FieldCall } from '../../types.js'
import type { Changed } from '../changed.js'
import type { ErrorResult } from '../error-results.js'
import { type LoadedBy, rowId } from '../reload/loaded-rows.js'
import type { Shapes } from '../reload/reload.js'
import { aliasesIn, isDelegated } from './delegation.js'
import { awaitedOnce, holdRejections, ownValue } from './promises.js'
import {
  type Keys,
  keyFields,
  keysInArguments,
  keysInPayload,
  keysOfRow,
  mayBeRenamed,
  type TypedLoader,
  withUnknown,
} from './row-keys.js'
import { type Field, TypedLoaders } from './schema.js'

/** A row inside an entity is taken as it stands. Elsewhere, promises are awaited. */
type Position = 'payload' | 'entity'

const MOST_LIST_LEVELS = 8
const VISITS_PER_TURN = 250

/** Why a result may not tell every entry that the write has changed, each with its fix. */
const MISSING_KEYS = {
  'no ID': 'returned a row with no ID, so the whole loader was invalidated. Return what idOf reads.',
  'no key':
    'gave the ID of a row but not what idOf reads, so the whole loader was invalidated. Return that too, or name the loader in a rule.',
  renamed:
    'returned a row with no "id", whose key the write may have changed, so the whole loader was invalidated. Give its rows an "id", or name the loader in a rule.',
  unselected:
    'was delegated to another schema without the ID of a row, so the whole loader was invalidated. Add the ID to the delegated selection, or name the loader in a rule.',
}

type MissingKey = keyof typeof MISSING_KEYS

/** Finds the rows of typed loaders in a mutation's result. It follows the schema, never the client's selection. */
export class ResultWalk implements Shapes {
  readonly hasLoaders: boolean
  /** The members of unions and interfaces in the result that came in place of a row. */
  readonly errorResults = new Map<unknown, ErrorResult>()
  readonly awaited = new Map<unknown, unknown>()
  readonly objects = new Set<unknown>()
  readonly rows = new Map<unknown, { name: string; loaders: readonly TypedLoader[] }>()
  private readonly typed: TypedLoaders
  /** For each loader, the keys of its rows in the result. */
  private readonly found = new Map<TypedLoader, Set<string>>()
  private readonly seen = new Map<string, Set<unknown>>()
  private readonly missingKeys = new Map<TypedLoader, Set<MissingKey>>()
  /** What a delegated payload holds. It gets its own mark only when GraphQL resolves it. */
  private readonly delegated = new Set<unknown>()
  private readonly readArguments = new Set<TypedLoader>()
  private aliases: ReadonlySet<string> | undefined
  private readonly what: string
  private partlyFailed = false
  private hasGivenUp = false
  private visits = 0
  private turn: Promise<unknown> | undefined

  constructor(
    private readonly internals: Internals,
    private readonly call: FieldCall & { readonly info: GraphQLResolveInfo },
    private readonly changes: Changed,
    private readonly loadedBy: (row: object) => LoadedBy | undefined,
  ) {
    const loaders = [...internals.loaders.values()].filter((loader) => loader.type !== undefined)
    this.hasLoaders = loaders.length > 0
    this.typed = new TypedLoaders(call.info.schema, loaders)
    this.what = `Reading the result of ${quote(call.info.fieldName)}`
  }

  /** Call it as soon as the resolver has answered, before anything else is awaited. */
  holdRejections(result: unknown): void {
    holdRejections(this.typed, this.call.info.returnType, result)
  }

  /** Adds what it finds to the changes. It awaits a payload's promises too, which may be writes. Never rejects. */
  async run(result: unknown): Promise<void> {
    const { args, info } = this.call
    await this.visit(info.returnType, () => result, 'payload')
    for (const loader of this.typed.within(info.returnType)) {
      if (this.partlyFailed || !this.found.has(loader) || this.readArguments.has(loader))
        this.add(loader, keysInArguments(loader, args))
    }
  }

  /** Call it after the rule. Where the result lacks a key that neither the arguments nor the rule give, it widens. */
  coverMissingKeys(hasFailed: boolean): void {
    const { args, info } = this.call
    for (const [loader, missingKeys] of this.missingKeys) {
      const told = keysInArguments(loader, args)
      this.add(loader, { ...told, others: withUnknown(loader, told.own ?? []) })
      const isSettled = (why: MissingKey): boolean => {
        if (why === 'no ID') return told.own !== undefined
        if (hasFailed || this.changes.named.has(loader.name)) return true
        // Arguments that name another row than the result has give the old key.
        if (why === 'renamed') return told.own?.some((key) => !this.found.get(loader)?.has(key)) === true
        // In a payload with several types, there is no telling whose ID an argument is.
        const types = new Set([...this.typed.within(info.returnType)].map(({ type }) => type))
        return told.own !== undefined && (why === 'no key' || types.size === 1)
      }
      const open = [...missingKeys].find((why) => !isSettled(why))
      if (!open) continue
      this.changes.widen([loader.subject])
      const message = `${quote(info.fieldName)} ${MISSING_KEYS[open]}`
      const error = new FreshloaderError('INVALID_RESULT', message, { loader: loader.name })
      this.internals.observers[open === 'no ID' ? 'report' : 'reportOnce'](error)
    }
  }

  private async visit(declared: GraphQLOutputType, read: () => unknown, position: Position): Promise<void> {
    // Promises alone never give way, so a large result would keep every other request waiting.
    if (++this.visits % VISITS_PER_TURN === 0) this.turn = Promise.resolve(this.turn).then(() => nextTurn())
    await this.turn
    try {
      const value = await this.settle(read(), position)
      if (value === null || value === undefined) return
      const type = getNullableType(declared)
      if (isListType(type)) return await this.visitList(type.ofType, value, position)
      const name = isAbstractType(type)
        ? await (type.resolveType ?? defaultTypeResolver)(value, this.call.context, this.call.info, type)
        : type.name
      // In graphql 15, resolveType may return the type itself, whose text is its name.
      const object = this.typed.possible(type).find((one) => one.name === String(name))
      const errorResult = object && isAbstractType(type) && this.typed.errorResults(type).get(object)
      if (errorResult) this.errorResults.set(value, errorResult)
      if (object) return await this.visitObject(object, value, position)
      if (name === undefined || name === null) throw new Error(`a value of ${type.name} has no known type`)
    } catch (thrown) {
      if (position === 'payload') this.giveUp(this.typed.within(declared), thrown)
    }
  }

  /** A part that failed is GraphQL's to report. Like a mutation that throws, it may have written. */
  private async settle(value: unknown, position: Position): Promise<unknown> {
    // Awaiting an ORM's lazy relation would run a query, and the next, without end.
    if (position === 'entity')
      return typeof value === 'object' && !('then' in Object(value)) ? value : undefined
    try {
      const settled = await value
      if (settled !== value) this.awaited.set(value, settled)
      if (!isError(settled)) return settled
    } catch {}
    this.partlyFailed = true
    return undefined
  }

  private async visitList(type: GraphQLOutputType, list: unknown, position: Position): Promise<void> {
    const iterator: unknown = Object(list)[Symbol.iterator]?.()
    if (iterator === undefined || iterator === list)
      throw new Error('a list can be read only once; return an array')
    // Many rows may share one list, such as that of their siblings.
    if (position === 'entity' && this.isRepeat(`[${type}]`, list)) return
    const items = [...(list as Iterable<unknown>)].map((item, index) =>
      position === 'payload' && Array.isArray(list) ? awaitedOnce(list, index) : item,
    )
    for (const part of chunks(items, VISITS_PER_TURN)) {
      await Promise.all(part.map((item) => this.visit(type, () => item, position)))
    }
  }

  private async visitObject(type: GraphQLObjectType, value: unknown, position: Position): Promise<void> {
    if (this.isRepeat(`${position} ${type.name}`, value)) return
    this.objects.add(value)
    const fields = this.typed.objectFields(type)
    if (position === 'payload' && this.typed.isPayload(type)) {
      await Promise.all(fields.map((field) => this.visitField(field, value)))
      return
    }
    for (const loader of this.typed.of(type)) this.visitRow(loader, type, value, position)
    await Promise.all(fields.map(({ type, name }) => this.visit(type, () => ownValue(value, name), 'entity')))
  }

  /** A field's resolver is never run: below a namespace of mutations, it would be a write that nobody asked for. */
  private visitField(field: Field, payload: unknown): Promise<void> {
    const read = (): unknown => {
      const held = awaitedOnce(payload, field.name)
      const isHeld = held !== undefined && typeof held !== 'function'
      if (this.isDelegated(payload))
        for (const part of [held].flat(MOST_LIST_LEVELS)) this.delegated.add(part)
      if (isHeld && !this.isAliased(payload, [field.name])) return held
      const told = new Set<TypedLoader>()
      for (const loader of this.typed.possible(field.type).flatMap((type) => this.typed.of(type))) {
        const keys = keysInPayload(loader, field.name, payload)
        this.add(loader, keys)
        if (keys.own) told.add(loader)
        else if (keys.others.length > 0) this.noteMissingKey(loader, 'no key')
      }
      if (this.isDelegated(payload)) {
        for (const loader of this.typed.within(field.type))
          if (!told.has(loader)) this.noteMissingKey(loader, 'unselected')
      }
      return undefined
    }
    return this.visit(field.type, read, 'payload')
  }

  private visitRow(loader: TypedLoader, type: GraphQLObjectType, row: unknown, position: Position): void {
    const keys = keysOfRow(loader, row)
    const { own, others } = keys
    this.add(loader, keys)
    if (own) for (const key of own) obtain(this.found, loader, () => new Set()).add(key)
    if (position === 'entity') return

    const origin = typeof row === 'object' ? this.loadedBy(row as object) : undefined
    const [key] = own ?? []
    if (key !== undefined && !this.rows.has(row)) {
      this.rows.set(row, { name: `${type.name} ${rowId(row) ?? key}`, loaders: this.typed.of(type) })
    }
    // The entry that the row came from is as old as the row, whichever loader has it.
    if (origin?.id !== undefined) this.changes.addKeys(origin.loader, origin.loader.ids.targetKeys(origin.id))
    if (origin?.loader === loader && origin.id !== undefined) return

    if (this.isDelegated(row) && (!own || this.isAliased(row, keyFields(loader))))
      this.noteMissingKey(loader, 'unselected')
    else if (!own) this.noteMissingKey(loader, others.length > 0 ? 'no key' : 'no ID')
    else if (mayBeRenamed(loader, row)) {
      // A key that the schema calls an ID is taken to last, unless the arguments name another.
      const isId = (name: string): boolean => getNamedType(type.getFields()[name]?.type)?.name === 'ID'
      if (keyFields(loader).every(isId)) this.readArguments.add(loader)
      else this.noteMissingKey(loader, 'renamed')
    }
  }

  private isDelegated(value: unknown): boolean {
    return this.delegated.has(value) || isDelegated(value)
  }

  /** A delegated object has the client's names, so its `id` may be another field. */
  private isAliased(value: unknown, names: readonly string[]): boolean {
    if (!this.isDelegated(value)) return false
    this.aliases ??= aliasesIn(this.call.info)
    return names.some((name) => this.aliases?.has(name))
  }

  private noteMissingKey(loader: TypedLoader, why: MissingKey): void {
    obtain(this.missingKeys, loader, () => new Set()).add(why)
  }

  private isRepeat(place: string, value: unknown): boolean {
    const seen = obtain(this.seen, place, () => new Set())
    return seen.size === seen.add(value).size
  }

  private add(loader: TypedLoader, { own, others }: Keys): void {
    this.changes.addKeys(loader, own)
    this.changes.addKeys(loader, others)
  }

  /** Only the first fault is reported, as every row of a list may have the same one. */
  private giveUp(loaders: ReadonlySet<TypedLoader>, thrown: unknown): void {
    if (loaders.size === 0) return
    this.changes.widen([...loaders].map(({ subject }) => subject))
    if (!this.hasGivenUp) this.internals.observers.reportThrown(this.what, thrown)
    this.hasGivenUp = true
  }
}
