import type { ExecutionArgs, GraphQLSchema } from 'graphql'
import { internalsOf } from '../../cache/internals.js'
import {
  callback,
  callbackOr,
  flag,
  invalid,
  optional,
  options,
  type Place,
  record,
} from '../../definition/check.js'
import { invalidateOptions } from '../../definition/invalidate-options.js'
import { checkReadMode } from '../../definition/read-mode.js'
import { type FreshloaderError, quote } from '../../errors.js'
import { ReadSet } from '../../fill/read-set.js'
import type { CacheEvent, Listener } from '../../observe/observers.js'
import { stateOf } from '../../request/for-request.js'
import { misspeltTypes } from '../mutations/by-type/schema.js'
import { runMutation } from '../mutations/run.js'
import type { AnyCache, AnyLoaders, AnyRule, FieldCall } from '../types.js'
import { checkContextKey, LoadersSlot } from './context.js'
import { copyFrozenReferences } from './federation.js'
import { type FieldHooks, HOOKS, hookSchema, unknownMutations } from './hook-schema.js'
import { loadersByTick } from './live-loaders.js'
import type { Bag } from './overlay.js'
import { mapSteps } from './stream.js'
import { Tracer } from './trace.js'

type OfContext = (context: unknown) => unknown

function checkRules(value: unknown, place: Place): ReadonlyMap<string, AnyRule> {
  const rules = Object.entries(record(value === undefined ? {} : value, place))
  const check = callback<AnyRule>()
  return new Map(rules.map(([field, rule]) => [field, check(rule, { path: `the rule for ${quote(field)}` })]))
}

/** The checks of the options that all adapters take. */
export const adapterOptions = {
  mutations: checkRules,
  contextKey: checkContextKey,
  ...invalidateOptions,
  read: optional(callbackOr<OfContext, string>(checkReadMode)),
  trace: optional(callbackOr<OfContext, boolean>(flag), false),
  onEvent: optional(callback<(event: CacheEvent, context: unknown) => void>()),
}

export const checkAdapterOptions = options(adapterOptions)

// In the global registry, because the ES and the CommonJS build may both be loaded.
const SERVER = Symbol.for('freshloader.server')
/** Where `apolloContext` notes the reads of its own loaders, which plugins that are listed earlier still see. */
export const EARLY_READS = Symbol.for('freshloader.earlyReads')

/** Throws INVALID_OPTION if the server already has such a plugin. */
export function claimServer(server: object, plugin: string): void {
  if (SERVER in server)
    throw invalid(
      { path: `${plugin} options` },
      `A server takes one ${plugin}. Put all loaders in one cache.`,
    )
  Object.defineProperty(server, SERVER, { value: true })
}

/** The core of every server's adapter. */
export class Adapter {
  readonly cache: AnyCache
  readonly slot: LoadersSlot
  /** Each finds the options that do not fit a schema. */
  readonly schemaChecks: ((schema: GraphQLSchema) => FreshloaderError[])[] = [
    (schema) => unknownMutations(schema, this.settings.mutations.keys()),
  ]
  private readonly prepared = new WeakSet<GraphQLSchema>()

  constructor(
    cache: object,
    readonly settings: ReturnType<typeof checkAdapterOptions>,
  ) {
    internalsOf(cache)
    this.cache = cache as AnyCache
    this.slot = new LoadersSlot(this.cache, settings.contextKey)
  }

  /**
   * Options that do not fit the schema, such as a rule that names no field, throw INVALID_OPTION at start-up. A schema
   * that comes with a request may be one of several, so it is served, and they are reported.
   */
  prepare(schema: GraphQLSchema, when: 'start-up' | 'request'): void {
    if (this.prepared.has(schema)) return
    const { loaders, observers } = internalsOf(this.cache)
    for (const fault of this.schemaChecks.flatMap((check) => check(schema))) {
      if (when === 'start-up') throw fault
      observers.reportOnce(fault)
    }
    hookSchema(schema)
    copyFrozenReferences(schema)
    for (const error of misspeltTypes(schema, [...loaders.values()])) observers.reportOnce(error)
    this.prepared.add(schema)
  }
}

/** One query, mutation or subscription. It puts its loaders on the context, so no other may share that context. */
export class Operation implements FieldHooks {
  hasMutated = false
  /** Set by a server whose next operation may have the same context. */
  hasEnded = false
  /** The loaders of the latest execution. */
  loaders: AnyLoaders | undefined
  /** For the trace, if responses are cached. */
  response: { cache: 'hit' | 'miss'; notCached?: string } | undefined
  /** All that it has read, also before it began, while its response may be kept. */
  reads: ReadSet | undefined
  claimed: WeakSet<object> | undefined
  protected context: Bag
  private readonly live: AnyLoaders
  private tracer: Tracer | undefined

  constructor(
    readonly adapter: Adapter,
    context: unknown,
    readonly engine: Pick<ExecutionArgs, 'fieldResolver' | 'subscribeFieldResolver'>,
    notesReads = false,
  ) {
    this.context = context as Bag
    this.reads = notesReads ? new ReadSet() : undefined
    this.live = loadersByTick(adapter.cache, async () =>
      this.open({ read: this.read(), onEvent: this.listener(undefined), maxStaleness: 0 }),
    )
    this.put(this.live, 'operation')
    this.context[HOOKS] = this
  }

  /** Catches up, and gives the context new loaders for one execution. */
  async begin(when: 'operation' | 'event' = 'operation'): Promise<void> {
    const { cache } = this.adapter
    const maxStaleness = when === 'event' ? 0 : undefined
    const tracer = this.isTraced() ? new Tracer(internalsOf(cache).clock) : undefined
    const read = this.read()
    const onEvent = this.listener(tracer)
    const given =
      onEvent || read !== undefined || maxStaleness === 0 ? { read, onEvent, maxStaleness } : undefined
    this.loaders = await this.open(given)
    this.put(this.loaders, when)
    this.tracer = tracer
  }

  /** The sets that have, or will have, what it has read. */
  allReads(): ReadSet[] {
    return [this.reads, this.context[EARLY_READS] as ReadSet | undefined].filter((set) => set !== undefined)
  }

  /** Says in the trace what became of the response. Later reads are not noted. */
  settleResponse(cache: 'hit' | 'miss', notCached?: string): void {
    this.response = { cache, ...(notCached && { notCached }) }
    this.reads = undefined
    if (this.loaders) stateOf(this.loaders).reads = undefined
  }

  /** Adds the trace of the latest execution, if there is one. */
  traced<Result extends { extensions?: object }>(result: Result): Result {
    if (!this.tracer) return result
    return {
      ...result,
      extensions: {
        ...result.extensions,
        freshloader: { ...this.tracer.report(), ...(this.response && { response: this.response }) },
      },
    }
  }

  mutate(field: string, call: FieldCall, resolve: () => unknown): Promise<unknown> {
    const { cache, settings } = this.adapter
    this.hasMutated = true
    return runMutation(
      cache,
      settings.mutations.get(field),
      { repeatAfter: settings.repeatAfter, listener: this.listener(this.tracer) },
      call,
      resolve,
    )
  }

  /**
   * The catch-up starts after the event has arrived, so it sees whatever was invalidated before the event was
   * published. Should an engine pull the next event early, a running execution only gets newer loaders.
   */
  follow(events: AsyncIterable<unknown>, _context: unknown): AsyncIterable<unknown> {
    return mapSteps(
      events,
      async (event) => {
        await this.begin('event')
        return event
      },
      () => this.put(this.live, 'event'),
    )
  }

  private put(loaders: AnyLoaders, when: 'operation' | 'event'): void {
    // As when a resolver runs a query of its own. Either operation may then read through the other's loaders.
    const other = this.context[HOOKS] as Operation | undefined
    if (other && other !== this && !other.hasEnded)
      for (const { reads } of [other, this]) reads?.distrust('other loaders')
    this.adapter.slot.put(this.context, loaders, when)
  }

  private async open(options: object | undefined): Promise<AnyLoaders> {
    const loaders = await this.adapter.cache.forRequest(this.context, options)
    stateOf(loaders).reads = this.reads
    return loaders
  }

  private listener(tracer: Tracer | undefined): Listener | undefined {
    const { onEvent } = this.adapter.settings
    if (!onEvent) return tracer?.listener
    return (event) => {
      tracer?.listener(event)
      return onEvent(event, this.context)
    }
  }

  private read(): unknown {
    const { read } = this.adapter.settings
    return typeof read === 'function' ? read(this.context) : read
  }

  private isTraced(): boolean {
    const { cache, settings } = this.adapter
    try {
      // Strictly true, or the promise of an asynchronous check would show the trace to everyone.
      return (typeof settings.trace === 'function' ? settings.trace(this.context) : settings.trace) === true
    } catch (thrown) {
      internalsOf(cache).observers.reportThrown('The trace option', thrown)
      return false
    }
  }
}
