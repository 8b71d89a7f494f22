import { type GraphQLResolveInfo, visit } from 'graphql'

// `@graphql-tools/delegate` puts this on each object that another schema answered, under stitch and wrap alike.
const SUBSCHEMA_ERRORS = Symbol.for('subschemaErrors')

/** True of an object that holds only the fields that the client selected, under the client's names. */
export function isDelegated(value: unknown): boolean {
  return Object(value)[SUBSCHEMA_ERRORS] !== undefined
}

/** The names that the client has given to other fields, inside this field or in any fragment. */
export function aliasesIn({ fieldNodes, fragments }: GraphQLResolveInfo): Set<string> {
  const aliases = new Set<string>()
  for (const { selectionSet } of [...fieldNodes, ...Object.values(fragments)]) {
    if (!selectionSet) continue
    visit(selectionSet, {
      Field({ alias, name }) {
        if (alias && alias.value !== name.value) aliases.add(alias.value)
      },
    })
  }
  return aliases
}
