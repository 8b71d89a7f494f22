import type { GraphQLSchema } from 'graphql'

type ReferenceResolver = (...parameters: unknown[]) => unknown

const wrappers = new WeakSet<ReferenceResolver>()

/** `@apollo/subgraph` writes `__typename` onto what `__resolveReference` returns, so a frozen row needs a copy. */
export function copyFrozenReferences(schema: GraphQLSchema): void {
  for (const type of Object.values(schema.getTypeMap())) {
    const subgraph: { resolveReference?: ReferenceResolver } | undefined = Object(
      type.extensions?.apollo,
    ).subgraph
    const own = subgraph?.resolveReference
    if (!own || wrappers.has(own)) continue
    subgraph.resolveReference = async (...parameters) => {
      const row = await own(...parameters)
      if (typeof row !== 'object' || row === null || Object.isExtensible(row)) return row
      return Object.create(Object.getPrototypeOf(row), Object.getOwnPropertyDescriptors(row))
    }
    wrappers.add(subgraph.resolveReference)
  }
}
