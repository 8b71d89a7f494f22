import type {
  BaseContext,
  GraphQLRequestContextExecutionDidStart,
  GraphQLRequestExecutionListener,
  GraphQLResponse,
} from '@apollo/server'
import { type DocumentNode, type ExecutionArgs, execute, type GraphQLResolveInfo } from 'graphql'
import { ordinary } from '../../collections.js'
import type { Operation } from '../operation/operation.js'
import { type Hint, Hints } from '../responses/hints.js'
import type { Lookup, Responses } from '../responses/responses.js'
import { unwatchHead, watchHead } from './apollo-head.js'
import { apolloSymbol, fieldResolverOf } from './apollo-symbols.js'
import type { ApolloTexts } from './apollo-texts.js'

type Request = GraphQLRequestContextExecutionDidStart<BaseContext>
type Server = Pick<Request, 'schema' | 'cache'>
type Body = GraphQLResponse['body']

/** What a hit has no execution to find. All but the policy is for the audit. */
interface Note {
  readonly policy: object
  readonly rootValue: unknown
  readonly onContext: object | undefined
}

interface CacheControl {
  setCacheHint(hint: Hint): void
  cacheHint: Hint
}

/**
 * One Apollo request's part in caching responses. It takes the place of the resolvers and of nothing else, so that
 * every hook of every plugin runs on a hit too, in any order, and may refuse the request or change its answer.
 *
 * Apollo has no hook there. So when it takes the document to execute, a hit gives it one that selects nothing, and
 * when it sets the body, the cached data goes in. A miss keeps the body at that same moment, before a plugin sees it.
 */
export class ApolloResponse implements GraphQLRequestExecutionListener<BaseContext> {
  private readonly firstPolicy: string
  private document: DocumentNode
  private hasAllStarted = false
  /** Present while a response that may be kept is executed. */
  private hints: Hints | undefined
  private readonly policies: Hint[] = []
  private rootValue: unknown

  constructor(
    private readonly responses: Responses,
    private readonly texts: ApolloTexts,
    private readonly operation: Operation,
    private readonly request: Request,
    /** The server's number among those that have this plugin. */
    private readonly server: number,
  ) {
    this.document = request.document
    this.firstPolicy = this.policy()
  }

  /** Call it from `executionDidStart`, and return the result. */
  async start(): Promise<this> {
    const { responses, operation, request } = this
    Object.defineProperty(request, 'document', {
      get: () => this.showDocument(),
      set: (document) => {
        this.document = document
      },
    })
    if (responses.isRunningAny(request.schema))
      await responses.waitFor(responses.queryOf(operation, this.args(), this.setting()))
    return this
  }

  /**
   * Apollo looks for this hook once every `executionDidStart` has ended, unless it finds another plugin's first. Having
   * one makes it wrap every field, so there is one only if it does that anyway, or for the audit.
   */
  get willResolveField(): ((call: { info: GraphQLResolveInfo }) => void) | undefined {
    const isFirstLook = !this.hasAllStarted
    this.hasAllStarted = true
    return (isFirstLook ? this.responses.isAudited : this.hints) ? this.noteField : undefined
  }

  async executionDidEnd(): Promise<void> {
    unwatchHead(this.request)
  }

  /** Plugins get the real document, as long as any of them may still refuse. The next to ask is Apollo. */
  private showDocument(): DocumentNode {
    const { responses, operation, request, document } = this
    this.hasAllStarted ||= apolloSymbol(request.contextValue, 'fieldHook') !== undefined
    if (!this.hasAllStarted) return document
    Object.defineProperty(request, 'document', ordinary(document))
    const args = this.args()
    const query = responses.queryOf(operation, args, this.setting())
    const { hit, keep } = responses.lookUp(operation, query, args, executeForAudit)
    if (keep) this.keepBody(keep)
    if (!hit) return document
    request.metrics.responseCacheHit = true
    onNext(request.response, 'body', (body: Body) => {
      request.overallCachePolicy.replace((hit.note as Note).policy)
      if (body.kind === 'single' && !body.singleResult.errors)
        body.singleResult.data = this.texts.viewOf(hit.data)
    })
    return hit.empty
  }

  private keepBody(keep: NonNullable<Lookup['keep']>): void {
    const { response, overallCachePolicy: policy, contextValue } = this.request
    const hints = new Hints()
    const hasHeadChanged = watchHead(response)
    this.hints = hints
    onNext(response, 'body', (body: Body) => {
      this.hints = undefined
      for (const hint of [policy, ...this.policies]) hints.addPolicy(hint)
      const note: Note = {
        policy: { maxAge: policy.maxAge, scope: policy.scope },
        rootValue: this.rootValue,
        onContext: this.responses.isAudited ? auditContextOf(contextValue) : undefined,
      }
      const result = body.kind === 'single' ? body.singleResult : body
      keep(!('errors' in result && result.errors) && hasHeadChanged() ? 'headers' : result, note, hints)
    })
  }

  /** The overall policy hides a field's own `maxAge` behind the default of zero, so each field's hints are noted. */
  private readonly noteField = ({ info }: { info: GraphQLResolveInfo }): void => {
    const { hints } = this
    this.rootValue = info.rootValue
    const watch = (control: CacheControl): void => {
      if (!hints) return
      const { setCacheHint, cacheHint } = control
      control.setCacheHint = (hint) => {
        hints.add(hint)
        setCacheHint(hint)
      }
      control.cacheHint = noting(cacheHint, hints)
      this.policies.push(cacheHint)
    }
    // Apollo's own plugin gives it to the field before or after this hook, by the order of the plugins.
    if ('cacheControl' in info) watch(info.cacheControl as CacheControl)
    else onNext(info, 'cacheControl', watch)
  }

  private args(): ExecutionArgs {
    const { schema, contextValue, request } = this.request
    const { operationName, variables: variableValues } = request
    return { schema, document: this.document, operationName, contextValue, variableValues }
  }

  /** A plugin may have set a cache policy or a status for this request, and the response's own come on top of those. */
  private setting(): string {
    return `${this.server} ${this.firstPolicy} ${this.policy()} ${this.request.response.http.status}`
  }

  private policy(): string {
    const { maxAge, scope } = this.request.overallCachePolicy
    return `${maxAge} ${scope}`
  }
}

/** A resolver's view of its field's policy. Apollo writes its default of zero to the policy itself, which is not noted. */
function noting(policy: Hint, hints: Hints): Hint {
  return new Proxy(policy, {
    get(_, name) {
      const value = Reflect.get(policy, name)
      if (name !== 'restrict' && name !== 'replace') return value
      return (hint: Hint) => {
        hints.add(hint)
        return value.call(policy, hint)
      }
    },
    set(_, name, value) {
      hints.add({ [name]: value })
      return Reflect.set(policy, name, value)
    },
  })
}

/**
 * The running servers that have one plugin. Each has its own `rootValue`, `fieldResolver` and other plugins, so they
 * must not share responses. A request shows its server only by that one's schema and its key-value cache.
 */
export class ApolloServers {
  private readonly running = new Set<Server & { readonly number: number }>()
  private started = 0

  /** Returns the function to call when it stops. */
  add({ schema, cache }: Server): () => void {
    const server = { schema, cache, number: ++this.started }
    this.running.add(server)
    return () => this.running.delete(server)
  }

  /** Gives nothing if there are several and the request does not single one out. */
  numberOf({ schema, cache }: Server): number | undefined {
    const all = [...this.running]
    if (all.length <= 1) return all[0]?.number ?? 0
    const fits = all.filter((server) => server.schema === schema && server.cache === cache)
    return fits.length === 1 ? fits[0]?.number : undefined
  }
}

/** Calls back with the next value that the property is given. It is an ordinary property again from then on. */
function onNext<Value>(holder: object, name: string, use: (value: Value) => void): void {
  Object.defineProperty(holder, name, {
    configurable: true,
    set(value: Value) {
      Object.defineProperty(holder, name, ordinary(value))
      use(value)
    },
  })
}

const ignore = (): void => {}
const cacheControl = {
  setCacheHint: ignore,
  cacheHint: { restrict: ignore, replace: ignore, policyIfCacheable: () => null },
  cacheHintFromType: () => ({}),
}

/** The audit runs the query outside Apollo, where resolvers still need `info.cacheControl` and the `fieldResolver`. */
function auditContextOf(context: object): object {
  const [resolver, hook] = [apolloSymbol(context, 'fieldResolver'), apolloSymbol(context, 'fieldHook')]
  return {
    ...(resolver && { [resolver]: fieldResolverOf(context) }),
    ...(hook && { [hook]: ({ info }: { info: object }) => void Object.assign(info, { cacheControl }) }),
  }
}

function executeForAudit(args: ExecutionArgs, note: unknown): unknown {
  const { rootValue, onContext } = note as Note
  Object.assign(args.contextValue as object, onContext)
  return execute({ ...args, rootValue })
}
