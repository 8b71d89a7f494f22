import type {
  BaseContext,
  GraphQLRequestContextExecutionDidStart,
  GraphQLRequestContextResponseForOperation,
  GraphQLRequestExecutionListener,
  GraphQLResponse,
} from '@apollo/server'
import { type ExecutionArgs, execute } from 'graphql'
import { ordinary } from '../collections.js'
import { jsonOf } from '../values/json.js'
import type { Operation } from './operation.js'
import type { Lookup, Responses } from './responses.js'

/** Apollo leaves these on the context for its wrappers of resolvers, if a plugin has a `willResolveField`. */
const FIELD_RESOLVER = 'apolloServerUserFieldResolver'
const FIELD_HOOK = 'apolloServerExecutionDispatcherWillResolveField'

/** Where `apolloContext` counts the reads of its own loaders, which plugins that are listed earlier still see. */
export const EARLY_READS = Symbol('freshloader.earlyReads')

const ANSWERED_LATER =
  'A later plugin answers in responseForOperation, and a cached response would skip it. List apolloPlugin after it.'

/** What a hit has no execution to find. All but the policy is for the audit. */
interface Note {
  readonly policy: object
  readonly rootValue: unknown
  readonly onContext: object | undefined
}

const ignore = (): void => {}
const cacheControl = {
  setCacheHint: ignore,
  cacheHint: { restrict: ignore, replace: ignore, policyIfCacheable: () => null },
  cacheHintFromType: () => ({}),
}
const addCacheControl = ({ info }: { info: object }): void => void Object.assign(info, { cacheControl })

function executeForAudit(args: ExecutionArgs, note: unknown): unknown {
  const { rootValue, onContext } = note as Note
  Object.assign(args.contextValue as object, onContext)
  return execute({ ...args, rootValue })
}

/** One Apollo request's part in caching responses. Its methods are called from the hooks of the same names. */
export class ApolloResponse {
  private lookup: Lookup | undefined
  /** Set once the execution has started. */
  private finish: (() => void) | undefined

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
    this.lookup = await this.responses.lookUp(this.operation, args, {
      setting: `${policy.maxAge} ${policy.scope}`,
      execute: executeForAudit,
    })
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
    const keep = this.lookup?.keep
    this.finish = ignore
    if (!keep) return undefined
    const { isAudited } = this.responses
    const watch = new BodyWatch(response)
    let rootValue: unknown
    let ended: { note: Note; extensions: unknown } | undefined
    this.finish = () => {
      const isEdited = watch.end()
      const { body } = watch
      if (!ended || !body) keep('errors')
      else if (isEdited) keep('plugin edit')
      else if (Object(contextValue)[EARLY_READS]?.count > 0) keep('other loaders')
      else
        keep(
          body.kind === 'single' ? { ...body.singleResult, extensions: ended.extensions } : body,
          ended.note,
        )
    }
    return {
      // Only for the audit, because it makes Apollo wrap every field.
      ...(isAudited && {
        willResolveField({ info }) {
          rootValue = info.rootValue
        },
      }),
      // The policy and extensions are taken before `willSendResponse`, where plugins change them for this one client.
      async executionDidEnd(error) {
        // Lets this hook of the other plugins start first, wherever they are listed.
        await undefined
        if (error) return
        const { maxAge, scope } = overallCachePolicy
        const onContext = isAudited ? auditContextOf(contextValue) : undefined
        const note = { policy: { maxAge, scope }, rootValue, onContext }
        ended = { note, extensions: Object(watch.body).singleResult?.extensions }
      },
    }
  }

  willSendResponse(): void {
    if (this.finish) this.finish()
    // Apollo takes the first answer, and does not show the order of its plugins.
    else if (this.lookup && !this.lookup.hit) this.responses.stop(ANSWERED_LATER)
  }
}

/**
 * A hit runs no `executionDidEnd`, so an edit made there would be either lost or given to every client. Nothing tells
 * when those hooks have all ended, so the watch lasts until our `willSendResponse`. It is free unless someone looks.
 */
class BodyWatch {
  body: GraphQLResponse['body'] | undefined
  private original: string | undefined

  constructor(private readonly response: object) {
    Object.defineProperty(response, 'body', {
      enumerable: true,
      configurable: true,
      get: () => this.show(),
      set: (body) => {
        this.show()
        this.body = body
      },
    })
  }

  /** Returns whether the data has changed since Apollo set it. */
  end(): boolean {
    Object.defineProperty(this.response, 'body', ordinary(this.body))
    return this.original !== undefined && this.original !== this.text()
  }

  private show(): unknown {
    if (this.body) this.original ??= this.text()
    return this.body
  }

  private text(): string {
    return (this.body?.kind === 'single' && jsonOf(this.body.singleResult.data, 'output')) || ''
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
