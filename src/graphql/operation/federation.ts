import type { GraphQLSchema, OperationDefinitionNode } from 'graphql'
import type { Internals } from '../../cache/internals.js'
import { invalid } from '../../definition/check.js'
import { FreshloaderError, quote } from '../../errors.js'

type ReferenceResolver = (...parameters: unknown[]) => unknown

const COPIES = Symbol.for('freshloader.copies')

/** `@apollo/subgraph` writes `__typename` onto what `__resolveReference` returns, so a frozen row needs a copy. */
export function copyFrozenReferences(schema: GraphQLSchema): void {
  for (const type of Object.values(schema.getTypeMap())) {
    const subgraph: { resolveReference?: ReferenceResolver } | undefined = Object(
      type.extensions?.apollo,
    ).subgraph
    const own = subgraph?.resolveReference
    if (!own || COPIES in own) continue
    subgraph.resolveReference = async (...parameters) => {
      const row = await own(...parameters)
      if (typeof row !== 'object' || row === null || Object.isExtensible(row)) return row
      return Object.create(Object.getPrototypeOf(row), Object.getOwnPropertyDescriptors(row))
    }
    Object.defineProperty(subgraph.resolveReference, COPIES, { value: true })
  }
}

const FIX = 'Use an adapter in the subgraph that has the mutation, with the same namespace and store.'

export function isGateway(schema: GraphQLSchema): boolean {
  return Boolean(Object(schema.extensions?.apollo).gateway)
}

/** Apollo Gateway sends a mutation to a subgraph and runs no resolver, so neither rules nor `type` would act on it. */
export function refuseGateway(
  schema: GraphQLSchema,
  rules: ReadonlyMap<string, unknown>,
  { loaders, observers }: Internals,
): void {
  if (!isGateway(schema) || !schema.getMutationType()) return
  if (rules.size > 0) {
    throw invalid(
      { path: 'mutations' },
      `Apollo Gateway runs no resolvers, so "mutations" would never run. ${FIX}`,
    )
  }
  for (const { name, type } of loaders.values()) {
    if (type === undefined || !schema.getType(type)) continue
    const message = `Apollo Gateway runs no resolvers, so it invalidates nothing by "type". ${FIX}`
    observers.report(new FreshloaderError('INVALID_OPTION', message, { loader: name }))
  }
}

/** For an operation that ran no mutation's resolver. Other gateways cannot be told at start-up, only by such an answer. */
export function reportSkippedRules(
  { selectionSet }: OperationDefinitionNode,
  data: Record<string, unknown> | null | undefined,
  rules: ReadonlyMap<string, unknown>,
  { observers }: Internals,
): void {
  for (const field of selectionSet.selections) {
    if (field.kind !== 'Field' || !rules.has(field.name.value)) continue
    if ((data?.[(field.alias ?? field.name).value] ?? null) === null) continue
    const message = `The server answered ${quote(field.name.value)} without its resolver, so its rule did not run. ${FIX}`
    observers.reportOnce(new FreshloaderError('INVALID_OPTION', message))
  }
}
