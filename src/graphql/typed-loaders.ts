import {
  type GraphQLObjectType,
  type GraphQLOutputType,
  type GraphQLSchema,
  getNamedType,
  isAbstractType,
  isCompositeType,
  isObjectType,
} from 'graphql'
import { isPlainObject, toList } from '../collections.js'
import { suggest } from '../definition/check.js'
import type { LoaderSettings } from '../definition/loader-settings.js'
import { FreshloaderError, quote } from '../errors.js'

export type TypedLoader = Pick<LoaderSettings, 'name' | 'type' | 'idOf' | 'keyOf'>

/** Which loaders hold which types of a schema. */
export class TypedLoaders {
  constructor(
    private readonly schema: GraphQLSchema,
    private readonly loaders: readonly TypedLoader[],
  ) {}

  /** The loaders that declare this type, or an interface or union that it belongs to. */
  of(type: GraphQLObjectType): TypedLoader[] {
    return this.loaders.filter((loader) => {
      const declared = this.schema.getType(loader.type as string)
      return declared === type || (isAbstractType(declared) && this.schema.isSubType(declared, type))
    })
  }

  /** True of a type that only wraps rows. One with a loader is an entity; so is one with an `id`, unless its name says otherwise. */
  isPayload(type: GraphQLObjectType): boolean {
    const wraps = !type.getFields().id || /(Payload|Result|Response)$/.test(type.name)
    return wraps && this.of(type).length === 0
  }

  /** The object types that a value of this type can have. Root types lead everywhere, and are left out. */
  possible(type: GraphQLOutputType): readonly GraphQLObjectType[] {
    const { schema } = this
    const named = getNamedType(type)
    const types = isAbstractType(named) ? schema.getPossibleTypes(named) : isObjectType(named) ? [named] : []
    return types.filter((one) => one !== schema.getQueryType() && one !== schema.getMutationType())
  }

  /** The loaders whose type this one can be, or can hold inside payload objects. */
  within(root: GraphQLOutputType): Set<TypedLoader> {
    const found = new Set<TypedLoader>()
    const types = new Set(this.possible(root))
    for (const type of types) {
      for (const loader of this.of(type)) found.add(loader)
      if (!this.isPayload(type)) continue
      for (const field of Object.values(type.getFields())) {
        for (const inner of this.possible(field.type)) types.add(inner)
      }
    }
    return found
  }
}

/** A type that the schema lacks may belong to another schema, so only a near miss counts as a mistake. */
export function misspeltTypes(schema: GraphQLSchema, loaders: readonly TypedLoader[]): FreshloaderError[] {
  const names = Object.keys(schema.getTypeMap()).filter((name) => isCompositeType(schema.getType(name)))
  return loaders.flatMap(({ name, type }) => {
    if (type === undefined || schema.getType(type)) return []
    const suggestion = suggest(type, names)
    if (!suggestion.startsWith('Did you mean')) return []
    const message = `The schema has no type ${quote(type)}, so no mutation invalidates this loader by type. ${suggestion}`
    return [new FreshloaderError('INVALID_OPTION', message, { loader: name })]
  })
}

/** The loader's ID in a row, or undefined if there is none that it accepts. */
export function idIn(loader: TypedLoader, row: unknown): unknown {
  try {
    const id = typeof row === 'object' ? loader.idOf(row) : row
    if (isPlainObject(id) && Object.values(id).includes(undefined)) return undefined
    loader.keyOf(id)
    return id
  } catch {
    return undefined
  }
}

/** The IDs that arguments give for a loader of `User`: what `idOf` finds, `ids`, `userId` and `userIds`, at any depth. */
export function idsInArguments(loader: TypedLoader, args: unknown): unknown[] {
  const named = new RegExp(`^(ids|${loader.type}_?ids?)$`, 'i')
  const ids: unknown[] = []
  const inputs = new Set([args])
  for (const input of inputs) {
    if (!isPlainObject(input)) continue
    ids.push(idIn(loader, input))
    for (const [name, value] of Object.entries(input)) {
      for (const item of toList(value)) {
        if (typeof item === 'object') inputs.add(item)
        else if (named.test(name)) ids.push(idIn(loader, { id: item, [name]: item }))
      }
    }
  }
  return ids.filter((id) => id !== undefined)
}

/** The IDs that a payload keeps for its field `author` of type `User`: `authorId`, `userId`, their plurals, or `id`. */
export function idsInPayload(loader: TypedLoader, field: string, payload: unknown): unknown[] {
  const named = new RegExp(`^(${field}|${field.replace(/s$/, '')}|${loader.type})?_?ids?$`, 'i')
  return Object.entries(typeof payload === 'object' ? Object(payload) : { id: payload })
    .flatMap(([name, value]) =>
      named.test(name) ? toList(value).map((id) => idIn(loader, { id, [name]: id })) : [],
    )
    .filter((id) => id !== undefined)
}
