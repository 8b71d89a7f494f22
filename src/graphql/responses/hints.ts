import {
  type ConstDirectiveNode,
  type DocumentNode,
  type GraphQLNamedType,
  type GraphQLSchema,
  getNamedType,
  isAbstractType,
  TypeInfo,
  valueFromASTUntyped,
  visit,
  visitWithTypeInfo,
} from 'graphql'

/** The arguments of `@cacheControl`, or of `setCacheHint`. */
export interface Hint {
  readonly maxAge?: unknown
  readonly scope?: unknown
}

/** What the cache hints of a query's fields allow. */
export class Hints {
  /** Milliseconds. */
  life = Infinity
  isPrivate = false

  add({ maxAge, scope }: Hint): void {
    if (typeof maxAge === 'number') this.life = Math.min(this.life, Math.max(0, maxAge * 1000))
    this.isPrivate ||= scope === 'PRIVATE'
  }

  /** For a policy that Apollo has worked out. Its zero is only the default for fields with no hint. */
  addPolicy({ maxAge, scope }: Hint): void {
    this.add({ maxAge: maxAge || undefined, scope })
  }
}

/**
 * The hints that the schema gives to any field that the document may run. They are read here rather than taken from
 * the server, which may have no use for them or, like Apollo under a policy that a plugin has set, pass over them.
 */
export function hintsOf(schema: GraphQLSchema, document: DocumentNode): Hints {
  const hints = new Hints()
  const types = new TypeInfo(schema)
  const withImplementations = (type: GraphQLNamedType | null | undefined): GraphQLNamedType[] =>
    type ? [type, ...(isAbstractType(type) ? schema.getPossibleTypes(type) : [])] : []
  const visitor = visitWithTypeInfo(types, {
    Field({ name }) {
      for (const parent of withImplementations(types.getParentType())) {
        const field = 'getFields' in parent ? parent.getFields()[name.value] : undefined
        if (!field) continue
        const onRoot = parent === schema.getQueryType() ? hintOn(parent) : undefined
        for (const type of withImplementations(getNamedType(field.type)))
          hints.add({ ...onRoot, ...hintOn(type), ...hintOn(field) })
      }
    },
  })
  visit(document, visitor)
  return hints
}

type Node = { readonly directives?: readonly ConstDirectiveNode[] } | null | undefined

interface Annotated {
  readonly astNode?: Node
  readonly extensionASTNodes?: readonly Node[] | null
  readonly extensions?: object | null
}

/** A schema that is built in code has its directives in `extensions`, as a list or by name. */
function hintOn({ astNode, extensionASTNodes, extensions }: Annotated): Hint {
  const hint: Record<string, unknown> = {}
  const { directives } = Object(extensions)
  if (Array.isArray(directives))
    Object.assign(hint, directives.find(({ name }) => name === 'cacheControl')?.args)
  else Object.assign(hint, ...[directives?.cacheControl].flat())
  for (const node of [astNode, ...(extensionASTNodes ?? [])]) {
    const directive = node?.directives?.find(({ name }) => name.value === 'cacheControl')
    for (const { name, value } of directive?.arguments ?? []) hint[name.value] = valueFromASTUntyped(value)
  }
  return hint
}
