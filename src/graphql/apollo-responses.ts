import type {
  BaseContext,
  GraphQLRequestContextExecutionDidStart,
  GraphQLRequestContextResponseForOperation,
  GraphQLRequestExecutionListener,
  GraphQLResponse,
} from '@apollo/server'
import type { ExecutionArgs } from 'graphql'
import { jsonOf } from '../values/json.js'
import { ordinary } from '../values/shared-json.js'
import type { Operation } from './operation.js'
import type { Lookup, Responses, ServerKind } from './responses.js'

/** Apollo leaves these on the context for its wrappers of resolvers, if a plugin has a `willResolveField`. */
const FIELD_RESOLVER = 'apolloServerUserFieldResolver'
const FIELD_HOOK = 'apolloServerExecutionDispatcherWillResolveField'

const ANSWERED_LATER =
  'A later plugin answers in responseForOperation, and a cached response would skip it. List apolloPlugin after it.'

/** What a hit has no execution to find. All but the policy is for the audit. */
interface Note {
  readonly policy: object
  readonly rootValue: unknown
  readonly onContext: object
}

const ignore = (): void => {}
const cacheControl = {
  setCacheHint: ignore,
  cacheHint: { restrict: ignore, replace: ignore, policyIfCacheable: () => null },
  cacheHintFromType: () => ({}),
}
const addCacheControl = ({ info }: { info: object }): void => void Object.assign(info, { cacheControl })

export const APOLLO: ServerKind = {
  keepsText: false,
  prepareAudit(args, note) {
    const { rootValue, onContext } = note as Note
    args.rootValue = rootValue
    Object.assign(args.contextValue as object, onContext)
  },
}

/** One Apollo request's part in caching responses. Its methods are called from the hooks of the same names. */
export class ApolloResponse {
  private lookup: Lookup | undefined
  private hasRun = false

  constructor(
    private readonly responses: Responses,
    private readonly operation: Operation,
  ) {}

  async responseForOperation(
    request: GraphQLRequestContextResponseForOperation<BaseContext>,
  ): Promise<GraphQLResponse | null> {
    const { schema, document, operationName, contextValue, overallCachePolicy: policy, response } = request
    const args = { schema, document, operationName, contextValue, variableValues: request.request.variables }
    // A plugin may have set a cache policy for this request, and the response's own is worked out from that.
    this.lookup = await this.responses.lookUp(this.operation, args, `${policy.maxAge} ${policy.scope}`)
    const { hit } = this.lookup
    if (!hit) return null
    policy.replace((hit.note as Note).policy)
    return { http: response.http, body: { kind: 'single', singleResult: { data: hit.data.view() } } }
  }

  executionDidStart({
    response,
    contextValue,
    overallCachePolicy,
  }: GraphQLRequestContextExecutionDidStart<BaseContext>):
    | GraphQLRequestExecutionListener<BaseContext>
    | undefined {
    this.hasRun = true
    const keep = this.lookup?.keep
    if (!keep) return undefined
    const wasEdited = watchData(response)
    let rootValue: unknown
    return {
      // Only for the audit, because it makes Apollo wrap every field.
      ...(this.responses.isAudited && {
        willResolveField({ info }) {
          rootValue = info.rootValue
        },
      }),
      // Before `willSendResponse`, in which other plugins change the result for this one client.
      async executionDidEnd(error) {
        // Lets this hook of the other plugins run first, wherever they are listed.
        await undefined
        const isEdited = wasEdited()
        const { body } = response
        if (error || !body) return keep('errors')
        if (isEdited) return keep('plugin edit')
        const { maxAge, scope } = overallCachePolicy
        const note: Note = { policy: { maxAge, scope }, rootValue, onContext: auditContextOf(contextValue) }
        keep(body.kind === 'single' ? body.singleResult : body, note)
      },
    }
  }

  willSendResponse(): void {
    // Apollo takes the first answer, and does not show the order of its plugins.
    if (this.lookup && !this.lookup.hit && !this.hasRun) this.responses.stop(ANSWERED_LATER)
  }
}

/**
 * A hit runs no `executionDidEnd`, so an edit made there would be either lost or given to every client. The result
 * ends the watch, and says whether the data has changed since Apollo set it. That costs nothing unless someone looked.
 */
function watchData(response: { body?: GraphQLResponse['body'] }): () => boolean {
  let { body } = response
  let original: string | undefined
  const text = (): string => (body?.kind === 'single' && jsonOf(body.singleResult.data, 'output')) || ''
  const noteAccess = (): void => {
    if (body) original ??= text()
  }
  Object.defineProperty(response, 'body', {
    enumerable: true,
    configurable: true,
    get() {
      noteAccess()
      return body
    },
    set(other) {
      noteAccess()
      body = other
    },
  })
  return () => {
    Object.defineProperty(response, 'body', ordinary(body))
    return original !== undefined && original !== text()
  }
}

/** The audit runs the query outside Apollo, where resolvers still need `info.cacheControl` and the `fieldResolver`. */
function auditContextOf(context: object): object {
  const [resolver, hook] = [symbolOn(context, FIELD_RESOLVER), symbolOn(context, FIELD_HOOK)]
  return {
    ...(resolver && { [resolver]: fieldResolverOf(context) }),
    ...(hook && { [hook]: addCacheControl }),
  }
}

/** Apollo shows its `fieldResolver` option nowhere else. */
export function fieldResolverOf(context: object): ExecutionArgs['fieldResolver'] {
  const key = symbolOn(context, FIELD_RESOLVER)
  return key && Reflect.get(context, key)
}

function symbolOn(context: object, name: string): symbol | undefined {
  return Object.getOwnPropertySymbols(context).find(({ description }) => description === name)
}
