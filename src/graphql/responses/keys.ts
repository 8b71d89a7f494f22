import {
  type DirectiveNode,
  type DocumentNode,
  type ExecutionArgs,
  type GraphQLSchema,
  Kind,
  type OperationDefinitionNode,
  type SelectionSetNode,
  separateOperations,
  visit,
} from 'graphql'
import { isPlainObject, obtain } from '../../collections.js'
import { hashOf } from '../../ids/keys.js'
import { type Hints, hintsOf } from './hints.js'
import { jsonOf } from './json.js'

const SKIP: DirectiveNode = {
  kind: Kind.DIRECTIVE,
  name: { kind: Kind.NAME, value: 'skip' },
  arguments: [
    {
      kind: Kind.ARGUMENT,
      name: { kind: Kind.NAME, value: 'if' },
      value: { kind: Kind.BOOLEAN, value: true },
    },
  ],
}

/** What is worked out only once for a query of a document. */
export interface Shape {
  readonly hash: string
  readonly hints: Hints
  /** The document with each root field of the query skipped, for a server that has to execute something on a hit. */
  readonly empty: DocumentNode
}

/** Names the queries of one schema. Two executions get the same key only if they were given the same. */
export class ResponseKeys {
  /** By document first, because a plugin that rewrites a fragment leaves the operation's node as it was. */
  private readonly shapes = new WeakMap<DocumentNode, Map<object, Shape | null>>()
  private readonly identities = new WeakMap<object, number>()
  private identified = 0

  constructor(
    private readonly schema: GraphQLSchema,
    private readonly fields: readonly string[],
  ) {}

  /** Null if the query has a root field that is not listed. */
  shapeOf(document: DocumentNode, node: OperationDefinitionNode): Shape | null {
    const shapes = obtain(this.shapes, document, () => new Map<object, Shape | null>())
    return obtain(shapes, node, () => {
      if (!this.isListed(document, node.selectionSet)) return null
      const name = node.name?.value ?? ''
      // They stay in it, because Apollo shows this document to a `rootValue` function.
      const selections = node.selectionSet.selections.map((one) => ({ ...one, directives: [SKIP] }))
      const skipped = { ...node, variableDefinitions: [], selectionSet: { ...node.selectionSet, selections } }
      return {
        hash: hashOf(`${name} ${outlineOf(document)}`),
        hints: hintsOf(this.schema, separateOperations(document)[name] ?? document),
        empty: {
          ...document,
          definitions: document.definitions.map((one) => (one === node ? skipped : one)),
        },
      }
    })
  }

  /** Gives nothing if the variables are not JSON. `more` is whatever else the response depends on. */
  keyOf({ hash }: Shape, args: ExecutionArgs, more: string): string | undefined {
    // In the client's order, which a JSON scalar passes on to its resolver, as in a sort by several fields.
    const variables = jsonOf(args.variableValues ?? {}, 'input')
    const resolvers = `${this.nameOf(args.fieldResolver)} ${this.nameOf(args.typeResolver)}`
    return variables && hashOf(`${hash} ${resolvers} ${this.rootText(args.rootValue)}\n${variables}\n${more}`)
  }

  /** A plugin may make a root for each request, or write to a shared one, so its fields count. */
  private rootText(root: unknown): string {
    if (Object(root) !== root) return this.nameOf(root)
    const fields = Reflect.ownKeys(root as object).map((name) => [name, Object(root)[name]])
    return [isPlainObject(root) || root, ...fields.flat()].map((part) => this.nameOf(part)).join(' ')
  }

  /** An object or a function goes by its identity. */
  private nameOf(value: unknown): string {
    if (value === undefined) return '-'
    if (Object(value) !== value) return `${typeof value}${JSON.stringify(String(value))}`
    return `#${obtain(this.identities, value as object, () => ++this.identified)}`
  }

  /** Directives such as `@skip` are ignored, so a field that may run counts. */
  private isListed(document: DocumentNode, root: SelectionSetNode): boolean {
    const fragments = new Map(
      document.definitions.flatMap((one) =>
        one.kind === Kind.FRAGMENT_DEFINITION ? [[one.name.value, one]] : [],
      ),
    )
    const sets = new Set<SelectionSetNode | undefined>([root])
    for (const set of sets) {
      for (const selection of set?.selections ?? []) {
        if (selection.kind === Kind.INLINE_FRAGMENT) sets.add(selection.selectionSet)
        else if (selection.kind === Kind.FRAGMENT_SPREAD)
          sets.add(fragments.get(selection.name.value)?.selectionSet)
        else if (selection.name.value !== '__typename' && !this.fields.includes(selection.name.value))
          return false
      }
    }
    return true
  }
}

/** Not its source, which a plugin may have left behind, and not `print`, which takes seconds on a deep query. */
function outlineOf(document: DocumentNode): string {
  let outline = ''
  visit(document, {
    enter(node, place) {
      const { value, operation } = Object(node)
      outline += `${place} ${node.kind} ${typeof value === 'object' ? '' : JSON.stringify(value ?? operation)}(`
    },
    leave() {
      outline += ')'
    },
  })
  return outline
}
