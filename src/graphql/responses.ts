import {
  type DocumentNode,
  type ExecutionArgs,
  type GraphQLSchema,
  getOperationAST,
  Kind,
  type SelectionSetNode,
  visit,
} from 'graphql'
import { type Internals, internalsOf } from '../cache/internals.js'
import { ResponseStore } from '../cache/response-store.js'
import { obtain } from '../collections.js'
import {
  callback,
  invalid,
  listOf,
  optional,
  options,
  positiveDuration,
  suggest,
  text,
} from '../definition/check.js'
import { quote } from '../errors.js'
import { isAsyncIterable } from '../feeds/event-source.js'
import { stateOf } from '../request/for-request.js'
import { jsonOf } from '../values/json.js'
import { canonical, hashOf } from '../values/keys.js'
import type { SharedJson } from '../values/shared-json.js'
import { type Adapter, adapterOptions, type Operation } from './operation.js'

const checkResponses = optional(
  options({
    fields: listOf(text),
    scope: callback<(context: unknown) => unknown>(),
    ttl: optional(positiveDuration, 60_000),
  }),
)

export const checkPluginOptions = options({ ...adapterOptions, responses: checkResponses })

/** The run that a request waits for may be overtaken by a write. One of its waiters then runs for the others. */
const MOST_WAITS = 2

type Settings = NonNullable<ReturnType<typeof checkResponses>>

/**
 * What a server does with an operation. With `hit` it has the answer. With `keep` it runs the query, and passes the
 * result or else why it has none to keep.
 */
export interface Lookup {
  /** `note` is what `keep` was given. */
  readonly hit?: { readonly data: SharedJson; readonly note: unknown }
  readonly keep?: (result: object | string, note?: unknown) => void
}

/** How the server would execute one operation. */
interface Engine {
  /** Any state of the server that belongs in the key. */
  readonly setting?: string
  /** For the audit, which gives it a context of its own. `note` is what `keep` was given. */
  readonly execute: (args: ExecutionArgs, note: unknown) => unknown
}

/** What a document's operation needs only once: why it is never cached, or the hash of its text. */
type Shape = { readonly notCached: string } | { readonly hash: string }

/** Decides which responses are cached, and under which key. It serves every kind of server. */
export class Responses {
  private readonly internals: Internals
  private readonly stores = new WeakMap<GraphQLSchema, ResponseStore>()
  /** By document first, because a plugin that rewrites a fragment leaves the operation's node as it was. */
  private readonly shapes = new WeakMap<DocumentNode, Map<object, Shape>>()
  private isStopped = false

  constructor(
    private readonly adapter: Adapter,
    private readonly settings: Settings,
    /** `keepsText` says that the server can send a response's text as it is. */
    private readonly server: { readonly keepsText: boolean },
  ) {
    this.internals = internalsOf(adapter.cache)
    if (this.internals.memory.partitions.size === 0) {
      throw invalid(
        { path: 'responses' },
        'Responses are kept in memory, but the cache has "memory: false". Remove one of them.',
      )
    }
    this.internals.strayReads.isWatched = true
  }

  get isAudited(): boolean {
    return this.internals.settings.audit > 0
  }

  /** Throws INVALID_OPTION if `fields` names no field of the schema's Query type. */
  prepare(schema: GraphQLSchema): ResponseStore {
    const known = this.stores.get(schema)
    if (known) return known
    const names = Object.keys(schema.getQueryType()?.getFields() ?? {})
    const unknown = this.settings.fields.find(
      (name) => !names.includes(name) && !/^__(schema|type)$/.test(name),
    )
    if (unknown !== undefined) {
      throw invalid(
        { path: 'responses' },
        `"responses.fields" has ${quote(unknown)}, but the Query type has no such field. ${suggest(unknown, names)}`,
      )
    }
    const store = new ResponseStore(this.internals, this.settings.ttl, this.server.keepsText)
    this.stores.set(schema, store)
    return store
  }

  /** Call it once the operation has begun, and before any resolver runs. It does not throw for a client's input. */
  async lookUp(operation: Operation, args: ExecutionArgs, engine: Engine): Promise<Lookup> {
    const settle = (cache: 'hit' | 'miss', notCached?: string): void => {
      operation.stopNotingReads()
      operation.response = { cache, ...(notCached && { notCached }) }
    }
    const skip = (notCached: string): Lookup => {
      settle('miss', notCached)
      return {}
    }
    const { reads } = operation
    const request = stateOf(operation.loaders)
    // A plugin that runs the execution twice finds no reads the second time.
    if (this.isStopped || !reads) return skip('plugin order')
    if (request.mode !== 'cache-first') return skip('read mode')
    const found = this.keyOf(args, engine.setting ?? '')
    if ('notCached' in found) return skip(found.notCached)

    const store = this.prepare(args.schema)
    const key = found.hash
    for (let waits = 0; waits < MOST_WAITS; waits++) {
      const ended = store.runToAwait(key, request)
      if (!ended) break
      await ended
    }
    const kept = store.find(key, request, (note) => this.runAgain(args, note, engine))
    if (kept) {
      settle('hit')
      return { hit: kept }
    }
    const keep = store.record(key, request, reads)
    if (!keep) return skip('first sight')
    operation.response = { cache: 'miss', notCached: 'errors' }
    return {
      keep(result, note) {
        const flaw = typeof result === 'string' ? result : flawOf(result)
        settle('miss', keep(flaw ?? { data: Object(result).data, note }))
      },
    }
  }

  /** Serves no more responses, and reports why. */
  stop(reason: string): void {
    if (!this.isStopped)
      this.internals.observers.report(
        invalid({ path: 'responses' }, `Responses are no longer cached. ${reason}`),
      )
    this.isStopped = true
  }

  private keyOf(
    { document, operationName, variableValues, contextValue }: ExecutionArgs,
    setting: string,
  ): Shape {
    const node = getOperationAST(document, operationName)
    if (node?.operation !== 'query') return { notCached: 'not a query' }
    const shapes = obtain(this.shapes, document, () => new Map<object, Shape>())
    const shape = obtain(shapes, node, () => this.shapeOf(document, node.selectionSet))
    if ('notCached' in shape) return shape
    let scope: string
    try {
      const given = this.settings.scope(contextValue)
      if (given === null || given === undefined) return { notCached: 'no scope' }
      scope = canonical(given, 'scope', undefined)
    } catch (thrown) {
      this.internals.observers.reportThrown('"responses.scope"', thrown)
      return { notCached: 'bad key' }
    }
    // In the client's order, which a JSON scalar passes on to its resolver, as in a sort by several fields.
    const variables = jsonOf(variableValues ?? {}, 'input')
    if (variables === undefined) return { notCached: 'bad key' }
    return { hash: hashOf(`${shape.hash} ${node.name?.value} ${setting} ${scope}\n${variables}`) }
  }

  /** Directives such as `@skip` are ignored, so a field that may run counts. */
  private shapeOf(document: DocumentNode, root: SelectionSetNode): Shape {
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
        else if (
          selection.name.value !== '__typename' &&
          !this.settings.fields.includes(selection.name.value)
        )
          return { notCached: 'unlisted field' }
      }
    }
    return { hash: hashOf(outlineOf(document)) }
  }

  /** For the audit: the data of the query as the sources have it now, or `undefined` if that is not known. */
  private async runAgain(args: ExecutionArgs, note: unknown, engine: Engine): Promise<unknown> {
    const { cache, slot } = this.adapter
    const contextValue = slot.separate(args.contextValue)
    const loaders = await cache.forRequest(contextValue, { read: 'source-only' })
    // As stray reads, they would keep other responses from being cached.
    Object.assign(stateOf(loaders), { reads: undefined, isAudit: true })
    slot.put(contextValue, loaders)
    // The request's signal may have aborted by now.
    const own = { ...args, contextValue, signal: undefined }
    const result = Object(await engine.execute(own, note))
    const json = flawOf(result) ? undefined : jsonOf(result.data, 'output')
    return json && JSON.parse(json)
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

function flawOf(result: object): string | undefined {
  if (isAsyncIterable(result) || 'initialResult' in result) return 'incremental'
  const { data, errors, extensions } = Object(result)
  if (errors?.length || !data) return 'errors'
  return extensions === undefined ? undefined : 'extensions'
}
