import type { ExecutionArgs, GraphQLSchema } from 'graphql'
import type { Cache } from '../../cache/types.js'
import { invalid } from '../../definition/check.js'
import type { Definitions } from '../../definition/loader-types.js'
import { isAsyncIterable } from '../../feeds/event-source.js'
import { ReadSet } from '../../request/read-set.js'
import { Adapter } from '../operation/adapter.js'
import { Operation } from '../operation/operation.js'
import { checkPluginOptions, Responses } from '../responses/responses.js'
import type { PluginOptions } from '../types.js'
import { EnvelopResponses } from './envelop-responses.js'

interface Start {
  args: ExecutionArgs
  context?: unknown
  executeFn?(args: ExecutionArgs): unknown
  setExecuteFn?(execute: (args: ExecutionArgs) => never): void
}

interface Outcome {
  result: object
  setResult(result: never): void
}

interface StreamHooks {
  onNext(outcome: Outcome): void
}

/** The hooks of an Envelop `Plugin` that are used, so that `@envelop/core` need not be installed. */
export interface EnvelopPlugin {
  onPluginInit(event: { plugins: readonly object[] }): void
  onSchemaChange(event: { schema: GraphQLSchema }): void
  onExecute(event: Start): Promise<{ onExecuteDone(outcome: Outcome): void }>
  onSubscribe(event: Start): { onSubscribeResult(): StreamHooks }
}

const OURS = Symbol.for('freshloader.plugin')

/** For GraphQL Yoga and Envelop: loaders for each operation and each event, and invalidation after each mutation. */
export function envelopPlugin<Defined extends Definitions, Context = object, Key extends string = 'loaders'>(
  cache: Cache<Defined>,
  options?: PluginOptions<NoInfer<Defined>, Context, Key>,
): EnvelopPlugin {
  const place = { path: 'envelopPlugin options' }
  const { responses: given, ...settings } = checkPluginOptions(options, place)
  const adapter = new Adapter(cache, settings)
  const responses = given && new EnvelopResponses(new Responses(adapter, given, { keepsText: true }))
  let isStarting = false
  const start = ({ args, context }: Start, reads?: ReadSet): Operation => {
    adapter.prepare(args.schema, 'request')
    // Given none, Envelop makes a context and executes with that one.
    args.contextValue ||= context ?? {}
    return new Operation(adapter, args.contextValue, args, reads)
  }
  const plugin: EnvelopPlugin = {
    onPluginInit({ plugins }) {
      if (plugins.filter((other) => OURS in Object(other)).length > 1) {
        throw invalid(place, 'A server takes one envelopPlugin. Put all loaders in one cache.')
      }
      // Envelop announces a fixed schema in this same tick. Any later one comes with a request.
      isStarting = true
      queueMicrotask(() => {
        isStarting = false
      })
      if (!responses) return
      const list = plugins as object[]
      const end = list.findIndex((other) => OURS in Object(other))
      for (let at = 0; at < end; at++) list[at] &&= responses.around(list[at] as object)
    },
    onSchemaChange: ({ schema }) => adapter.prepare(schema, isStarting ? 'start-up' : 'request'),
    async onExecute(event) {
      const operation = start(event, responses && new ReadSet())
      await operation.begin()
      responses?.onExecute(operation, event)
      return {
        onExecuteDone(outcome) {
          operation.hasEnded = !isAsyncIterable(outcome.result)
          addTrace(operation, outcome)
        },
      }
    },
    onSubscribe(event) {
      const operation = start(event)
      return { onSubscribeResult: () => ({ onNext: (outcome) => addTrace(operation, outcome) }) }
    },
  }
  return Object.assign(plugin, { [OURS]: true })
}

function addTrace(operation: Operation, { result, setResult }: Outcome): void {
  if (!isAsyncIterable(result)) setResult(operation.traced(result) as never)
}
