import { type DocumentNode, type ExecutionArgs, type GraphQLSchema, getOperationAST } from 'graphql'
import { type Internals, stateOn } from '../../cache/internals.js'
import { obtain } from '../../collections.js'
import {
  expecting,
  flag,
  invalid,
  listOf,
  optional,
  options,
  positiveDuration,
  suggest,
  text,
} from '../../definition/check.js'
import { type FreshloaderError, quote } from '../../errors.js'
import { isAsyncIterable } from '../../feeds/event-source.js'
import { canonical } from '../../ids/keys.js'
import type { RequestState } from '../../read/request-state.js'
import type { ReadSet } from '../../request/read-set.js'
import { nextTurn } from '../../time.js'
import { type Adapter, adapterOptions } from '../operation/adapter.js'
import { seatOf } from '../operation/context.js'
import { isGateway } from '../operation/federation.js'
import type { Operation } from '../operation/operation.js'
import type { Hints } from './hints.js'
import { jsonOf } from './json.js'
import { ResponseKeys, type Shape } from './keys.js'
import type { SharedJson } from './shared-json.js'
import { ResponseStore } from './store.js'
import { UnattributedReads } from './unattributed-reads.js'

const checkResponses = optional(
  options({
    fields: listOf(text),
    scope: expecting<(context: unknown) => unknown>(
      "a function of the context that says who shares a response, such as () => 'everyone'",
      (value) => typeof value === 'function',
    ),
    scopeIsUser: optional(flag, false),
    ttl: optional(positiveDuration, 60_000),
  }),
)

export const checkPluginOptions = options({ ...adapterOptions, responses: checkResponses })

/** The run that a request waits for may be overtaken by a write. One of its waiters then runs for the others. */
const MOST_WAITS = 2

type Settings = NonNullable<ReturnType<typeof checkResponses>>

/** A query whose response may be cached, or the reason why it may not. */
type Query =
  | {
      readonly store: ResponseStore
      readonly key: string
      readonly shape: Shape
      readonly request: RequestState
      readonly reads: ReadSet
    }
  | { readonly notCached: string; readonly failure?: { readonly thrown: unknown } }

/**
 * What a server does with an operation. With `hit` it has the answer. With `keep` it runs the query, and passes the
 * result or else why it has none to keep.
 */
export interface Lookup {
  /** `note` is what `keep` was given, and `empty` is the query with nothing selected. */
  readonly hit?: { readonly data: SharedJson; readonly note: unknown; readonly empty: DocumentNode }
  /** `hints` are the hints that the execution gave, beyond those of the schema. Only the first call counts. */
  readonly keep?: (result: object | string, note?: unknown, hints?: Hints) => void
}

/** Runs the query as the server would, for the audit, which gives it a context of its own. */
type Execute = (args: ExecutionArgs, note: unknown) => unknown

/** Decides which responses are cached, and under which key. It serves every kind of server. */
export class Responses {
  private readonly internals: Internals
  private readonly unattributed: UnattributedReads
  private readonly schemas = new WeakMap<GraphQLSchema, { keys: ResponseKeys; store: ResponseStore }>()

  constructor(
    readonly adapter: Adapter,
    private readonly settings: Settings,
    /** `keepsText` says that the server can send a response's text as it is. */
    private readonly server: { readonly keepsText: boolean },
  ) {
    this.internals = adapter.internals
    if (this.internals.memory.partitions.size === 0) {
      throw invalid(
        { path: 'responses' },
        'Responses are kept in memory, but the cache has "memory: false". Remove one of them.',
      )
    }
    this.unattributed = stateOn(this.internals, 'unattributed reads', () => {
      const reads = new UnattributedReads()
      this.internals.unattributed.add(reads)
      return reads
    })
    adapter.schemaChecks.push((schema) => this.faultsOf(schema))
  }

  get isAudited(): boolean {
    return this.internals.settings.audit > 0
  }

  /** False if no request could have a reason to `waitFor` a query of this schema. */
  isRunningAny(schema: GraphQLSchema): boolean {
    return this.schemas.get(schema)?.store.runs.isRunningAny === true
  }

  /** `setting` is any state of the server that the response depends on. It does not throw for a client's input. */
  queryOf({ reads, request }: Operation, args: ExecutionArgs, setting: string): Query {
    const { schema, document, operationName, contextValue } = args
    // A plugin that runs the execution twice has closed the reads by the second time.
    if (!reads?.isOpen || !request) return { notCached: 'plugin order' }
    if (request.mode !== 'cache-first') return { notCached: 'read mode' }
    const node = getOperationAST(document, operationName)
    if (node?.operation !== 'query') return { notCached: 'not a query' }
    if (isGateway(schema)) return { notCached: 'gateway' }
    const { keys, store } = obtain(this.schemas, schema, () => ({
      keys: new ResponseKeys(schema, this.settings.fields),
      store: new ResponseStore(this.internals, this.unattributed, this.settings.ttl, this.server),
    }))
    const shape = keys.shapeOf(document, node)
    if (!shape) return { notCached: 'unlisted field' }
    const forbidden = this.forbiddenBy(shape.hints)
    if (forbidden) return { notCached: forbidden }
    try {
      const scope = this.settings.scope(contextValue)
      if (scope === null || scope === undefined) return { notCached: 'no scope' }
      const key = keys.keyOf(shape, args, `${canonical(scope, 'scope', undefined)}\n${setting}`)
      return key ? { store, key, shape, request, reads } : { notCached: 'bad key' }
    } catch (thrown) {
      return { notCached: 'bad key', failure: { thrown } }
    }
  }

  /** After a write, many requests miss a popular response at once. This lets one of them run the query for all. */
  async waitFor(query: Query): Promise<void> {
    for (let waits = 0; waits < MOST_WAITS && 'key' in query; waits++) {
      const ended = query.store.runToAwait(query.key, query.request)
      if (!ended) return
      await ended
      // One waiter at a time, so that if the first has to run the query, the others see that it has begun.
      await nextTurn()
    }
  }

  /** Call it when nothing is left to do but run the resolvers. */
  lookUp(operation: Operation, query: Query, args: ExecutionArgs, execute: Execute): Lookup {
    if ('notCached' in query) {
      if (query.failure) this.internals.observers.reportThrown('"responses.scope"', query.failure.thrown)
      operation.settleResponse('miss', query.notCached)
      return {}
    }
    const { store, key, shape, request, reads } = query
    const kept = store.find(key, request, (note) => this.runAgain(args, note, execute))
    if (kept) {
      operation.settleResponse('hit')
      return { hit: { data: kept.data, note: kept.note, empty: shape.empty } }
    }
    const keep = store.record(key, request, [reads, seatOf(args.contextValue)?.earlyReads ?? []].flat())
    if (!keep) {
      operation.settleResponse('miss', 'first sight')
      return {}
    }
    return {
      keep: (result, note, hints = shape.hints) => {
        if (!reads.isOpen) return
        const flaw = typeof result === 'string' ? result : (flawOf(result) ?? this.forbiddenBy(hints))
        const life = Math.min(hints.life, shape.hints.life)
        operation.settleResponse('miss', keep(flaw ?? { data: Object(result).data, note, life }))
      },
    }
  }

  private forbiddenBy({ life, isPrivate }: Hints): string | undefined {
    if (isPrivate && !this.settings.scopeIsUser) return 'private'
    return life === 0 ? 'maxAge 0' : undefined
  }

  private faultsOf(schema: GraphQLSchema): FreshloaderError[] {
    const place = { path: 'responses' }
    if (isGateway(schema)) return [gatewayFault()]
    const names = Object.keys(schema.getQueryType()?.getFields() ?? {})
    return this.settings.fields
      .filter((name) => !names.includes(name) && !/^__(schema|type)$/.test(name))
      .map((name) =>
        invalid(
          place,
          `"responses.fields" has ${quote(name)}, but the Query type has no such field. ${suggest(name, names)}`,
        ),
      )
  }

  /** For the audit: the data of the query as the sources have it now, or `undefined` if that is not known. */
  private async runAgain(args: ExecutionArgs, note: unknown, execute: Execute): Promise<unknown> {
    const { requests, auditOfInputs } = this.internals
    const { slot } = this.adapter
    const contextValue = slot.separate(args.contextValue)
    slot.put(
      contextValue,
      (await requests.open(contextValue, { read: 'source-only' }, auditOfInputs)).loaders,
    )
    // The request's signal may have aborted by now.
    const own = { ...args, contextValue, signal: undefined }
    const result = Object(await execute(own, note))
    const json = flawOf(result) ? undefined : jsonOf(result.data, 'output')
    return json && JSON.parse(json)
  }
}

export function gatewayFault(): FreshloaderError {
  return invalid(
    { path: 'responses' },
    'A gateway reads no loaders, so nothing would ever drop a cached response. Move "responses" to the subgraphs.',
  )
}

function flawOf(result: object): string | undefined {
  if (isAsyncIterable(result) || 'initialResult' in result) return 'incremental'
  const { data, errors, extensions } = Object(result)
  if (errors?.length || !data) return 'errors'
  return extensions === undefined ? undefined : 'extensions'
}
