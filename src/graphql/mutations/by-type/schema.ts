import {
  type GraphQLField,
  type GraphQLObjectType,
  type GraphQLOutputType,
  type GraphQLSchema,
  getNamedType,
  isAbstractType,
  isCompositeType,
  isObjectType,
} from 'graphql'
import { obtain } from '../../../collections.js'
import { suggest } from '../../../definition/check.js'
import { FreshloaderError, quote } from '../../../errors.js'
import { type ErrorResult, errorResultOf } from '../error-results.js'
import type { TypedLoader } from './row-keys.js'

export type Field = GraphQLField<unknown, unknown>

/** Which loaders hold which types of a schema. Answers are remembered, since each row of a list asks the same. */
export class TypedLoaders {
  constructor(
    private readonly schema: GraphQLSchema,
    private readonly loaders: readonly TypedLoader[],
  ) {}

  /** The loaders that declare this type, or an interface or union that it belongs to. */
  readonly of = remembered((type: GraphQLObjectType): readonly TypedLoader[] =>
    this.loaders.filter((loader) => {
      const declared = this.schema.getType(loader.type as string)
      return declared === type || (isAbstractType(declared) && this.schema.isSubType(declared, type))
    }),
  )

  /** True of a type that only wraps rows. One with a loader is an entity; so is one with an `id`, unless its name says otherwise. */
  readonly isPayload = remembered((type: GraphQLObjectType): boolean => {
    const wraps = !type.getFields().id || /(Payload|Result|Response)$/.test(type.name)
    return wraps && this.of(type).length === 0
  })

  /** The object types that a value of this type can have. Root types lead everywhere, and are left out. */
  readonly possible = remembered((type: GraphQLOutputType): readonly GraphQLObjectType[] => {
    const { schema } = this
    const named = getNamedType(type)
    const types = isAbstractType(named) ? schema.getPossibleTypes(named) : isObjectType(named) ? [named] : []
    return types.filter((one) => one !== schema.getQueryType() && one !== schema.getMutationType())
  })

  /** The fields that a value of this type can have. */
  readonly fields = remembered((type: GraphQLOutputType): readonly Field[] =>
    this.possible(type).flatMap((one) => Object.values(one.getFields())),
  )

  /** Those of the fields that hold objects. */
  readonly objectFields = remembered((type: GraphQLOutputType): readonly Field[] =>
    this.fields(type).filter((field) => this.possible(field.type).length > 0),
  )

  /** The loaders whose type this one can be, or can hold inside payload objects. */
  readonly within = remembered(
    (root: GraphQLOutputType): ReadonlySet<TypedLoader> => new Set(this.reach(root).flatMap(this.of)),
  )

  /** For each member of a union or an interface, whether it comes in place of a row. */
  readonly errorResults = remembered(
    (type: GraphQLOutputType): ReadonlyMap<GraphQLObjectType, ErrorResult | undefined> => {
      const members = this.possible(type)
      const givesRow = (one: GraphQLObjectType): boolean => !this.reach(one).every(this.isPayload)
      const unloaded = members.filter((one) => this.of(one).length === 0)
      return new Map(unloaded.map((one) => [one, errorResultOf(one, members, givesRow)]))
    },
  )

  /** The object types that this one can be, or can hold inside payload objects. */
  private reach(root: GraphQLOutputType): GraphQLObjectType[] {
    const types = new Set(this.possible(root))
    for (const type of types) {
      if (!this.isPayload(type)) continue
      for (const field of this.fields(type)) for (const inner of this.possible(field.type)) types.add(inner)
    }
    return [...types]
  }
}

function remembered<Key, Value>(work: (key: Key) => Value): (key: Key) => Value {
  const answers = new Map<Key, Value>()
  return (key) => obtain(answers, key, () => work(key))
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
