import type { ExecutionArgs, GraphQLSchema } from 'graphql'
import type { Cache } from '../cache/types.js'
import { invalid } from '../definition/check.js'
import type { Definitions } from '../definition/loader-types.js'
import { isAsyncIterable } from '../feeds/event-source.js'
import type { SharedJson } from '../values/shared-json.js'
import { Adapter, Operation } from './operation.js'
import { checkPluginOptions, Responses } from './responses.js'
import type { PluginOptions } from './types.js'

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

const plugins = new WeakSet<object>()

/** For GraphQL Yoga and Envelop: loaders for each operation and each event, and invalidation after each mutation. */
export function envelopPlugin<Defined extends Definitions, Context = object, Key extends string = 'loaders'>(
  cache: Cache<Defined>,
  options?: PluginOptions<NoInfer<Defined>, Context, Key>,
): EnvelopPlugin {
  const place = { path: 'envelopPlugin options' }
  const { responses: given, ...settings } = checkPluginOptions(options, place)
  const adapter = new Adapter(cache, settings)
  const responses = given && new Responses(adapter, given, { keepsText: true })
  const start = ({ args, context }: Start, notesReads: boolean): Operation => {
    adapter.prepare(args.schema)
    // Given none, Envelop makes a context and executes with that one.
    args.contextValue ||= context ?? {}
    return new Operation(adapter, args.contextValue, args, notesReads)
  }
  const plugin: EnvelopPlugin = {
    onPluginInit(event) {
      if (event.plugins.filter((other) => plugins.has(other)).length > 1) {
        throw invalid(place, 'A server takes one envelopPlugin. Put all loaders in one cache.')
      }
    },
    onSchemaChange: ({ schema }) => {
      adapter.prepare(schema)
      responses?.prepare(schema)
    },
    async onExecute(event) {
      const operation = start(event, responses !== undefined)
      await operation.begin()
      const { executeFn } = event
      if (responses && executeFn) {
        // This stands if a later plugin replaces the function, or answers before it is called.
        operation.response = { cache: 'miss', notCached: 'plugin order' }
        // In place of the execution, so that every other plugin's hooks run on a hit too.
        const execute = async (args: ExecutionArgs): Promise<unknown> => {
          const { hit, keep } = await responses.lookUp(operation, args, {
            execute: (again) => executeFn(again),
          })
          if (hit) return resultOf(hit.data)
          let result: unknown
          try {
            result = await executeFn(args)
            return result
          } finally {
            keep?.(result ?? 'errors')
          }
        }
        event.setExecuteFn?.(execute as never)
      }
      return {
        onExecuteDone(outcome) {
          operation.hasEnded = !isAsyncIterable(outcome.result)
          addTrace(operation, outcome)
        },
      }
    },
    onSubscribe(event) {
      const operation = start(event, false)
      return { onSubscribeResult: () => ({ onNext: (outcome) => addTrace(operation, outcome) }) }
    },
  }
  plugins.add(plugin)
  return plugin
}

/** Yoga serializes a result with its `stringify`, if it has one. Hidden, so that to others it is an ordinary result. */
function resultOf(shared: SharedJson): object {
  const stringify = (result: { data?: unknown }): string => {
    const { data, ...others } = result
    const text = shared.textOf(data)
    if (text === undefined) return JSON.stringify(result)
    const rest = JSON.stringify(others)
    return `{"data":${text}${rest === '{}' ? '' : ','}${rest.slice(1)}`
  }
  return Object.defineProperty({ data: shared.view() }, 'stringify', {
    value: stringify,
    writable: true,
    configurable: true,
  })
}

function addTrace(operation: Operation, { result, setResult }: Outcome): void {
  if (!isAsyncIterable(result)) setResult(operation.traced(result) as never)
}
