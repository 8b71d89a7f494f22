import type { ExecutionArgs } from 'graphql'
import type { Listener } from '../../observe/observers.js'
import type { RequestState } from '../../read/request-state.js'
import type { ReadSet } from '../../request/read-set.js'
import { runMutation } from '../mutations/run.js'
import type { FieldCall } from '../types.js'
import type { Adapter } from './adapter.js'
import { type Bag, seatOf } from './context.js'
import { loadersByTick } from './live-loaders.js'
import { mapSteps } from './stream.js'
import { Tracer } from './trace.js'

/** One query, mutation or subscription. It puts its loaders on the context, so no other may share that context. */
export class Operation {
  hasMutated = false
  /** Set by a server whose next operation may have the same context. */
  hasEnded = false
  /** That of the latest execution. */
  request: RequestState | undefined
  /** The paths of the root fields that it has run. Other code may copy a schema, and so put one wrapper inside another. */
  claimed: WeakSet<object> | undefined
  private context: Bag
  private readonly live: object
  private tracer: Tracer | undefined
  /** For the trace. The first value stands if another plugin answers before the execution, or replaces it. */
  private response: { cache: 'hit' | 'miss'; notCached?: string } = {
    cache: 'miss',
    notCached: 'plugin order',
  }

  constructor(
    readonly adapter: Adapter,
    context: unknown,
    /** The server's resolvers for fields that have none. */
    readonly engine: Pick<ExecutionArgs, 'fieldResolver' | 'subscribeFieldResolver'>,
    /** Notes all that it reads, also before it has begun, if its response may be kept. */
    readonly reads?: ReadSet,
  ) {
    this.context = context as Bag
    const { internals } = adapter
    this.live = loadersByTick(internals, async () => {
      const options = { read: this.read(), onEvent: this.listener(undefined), maxStaleness: 0 }
      return (await internals.requests.open(this.context, options, reads)).loaders
    })
    this.put(this.live, 'operation')
  }

  /** Catches up, and gives the context new loaders for one execution. */
  async begin(when: 'operation' | 'event' = 'operation'): Promise<void> {
    const { clock, requests } = this.adapter.internals
    const maxStaleness = when === 'event' ? 0 : undefined
    const tracer = this.isTraced() ? new Tracer(clock) : undefined
    const read = this.read()
    const onEvent = this.listener(tracer)
    const given =
      onEvent || read !== undefined || maxStaleness === 0 ? { read, onEvent, maxStaleness } : undefined
    const { request, loaders } = await requests.open(this.context, given, this.reads)
    this.request = request
    this.put(loaders, when)
    this.tracer = tracer
  }

  /** Says in the trace what became of the response. Later reads are not noted. */
  settleResponse(cache: 'hit' | 'miss', notCached?: string): void {
    this.response = { cache, ...(notCached && { notCached }) }
    if (this.reads) this.reads.isOpen = false
  }

  /** Adds the trace of the latest execution, if there is one. */
  traced<Result extends { extensions?: object }>(result: Result): Result {
    if (!this.tracer) return result
    const freshloader = { ...this.tracer.report(), ...(this.reads && { response: this.response }) }
    return { ...result, extensions: { ...result.extensions, freshloader } }
  }

  mutate(field: string, call: FieldCall, resolve: () => unknown): Promise<unknown> {
    const { internals, settings } = this.adapter
    this.hasMutated = true
    const options = { repeatAfter: settings.repeatAfter, listener: this.listener(this.tracer) }
    return runMutation(internals, settings.mutations.get(field), options, call, resolve)
  }

  /**
   * The catch-up starts after the event has arrived, so it sees whatever was invalidated before the event was
   * published. Should an engine pull the next event early, a running execution only gets newer loaders.
   */
  follow(events: AsyncIterable<unknown>, context: unknown): AsyncIterable<unknown> {
    // Mercurius runs a subscription on a copy of the context that its hooks get.
    this.context = context as Bag
    return mapSteps(
      events,
      async (event) => {
        await this.begin('event')
        return event
      },
      () => this.put(this.live, 'event'),
    )
  }

  private put(loaders: object, when: 'operation' | 'event'): void {
    // As when a resolver runs a query of its own. Either operation may then read through the other's loaders.
    const other = seatOf(this.context)?.operation
    if (other && other !== this && !other.hasEnded)
      for (const { reads } of [other, this]) reads?.onUncacheable('other loaders')
    this.adapter.slot.put(this.context, loaders, { operation: this }, when)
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
    const { internals, settings } = this.adapter
    try {
      // Strictly true, or the promise of an asynchronous check would show the trace to everyone.
      return (typeof settings.trace === 'function' ? settings.trace(this.context) : settings.trace) === true
    } catch (thrown) {
      internals.observers.reportThrown('The trace option', thrown)
      return false
    }
  }
}
