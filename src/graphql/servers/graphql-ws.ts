import {
  type ExecutionArgs,
  type ExecutionResult,
  execute,
  type GraphQLSchema,
  isSchema,
  locatedError,
  subscribe,
} from 'graphql'
import type { Cache } from '../../cache/types.js'
import { expecting, optional, options } from '../../definition/check.js'
import type { Definitions } from '../../definition/loader-types.js'
import { Adapter, adapterOptions } from '../operation/adapter.js'
import { Operation } from '../operation/operation.js'
import { mapSteps } from '../operation/stream.js'
import type { GraphQLOptions } from '../types.js'

export interface GraphqlWsOptions {
  schema?: GraphQLSchema
  /** Never set. NestJS passes all of these options on, but its type wants one that it lists. */
  connectionInitWaitTimeout?: number
  /** Takes one object. graphql-http asks for the type of graphql's own, which in graphql 15 has a positional form too. */
  execute: ((args: ExecutionArgs) => Promise<ExecutionResult>) & typeof execute
  subscribe(args: ExecutionArgs): Promise<AsyncIterable<ExecutionResult> | ExecutionResult>
}

const checkOptions = options({
  ...adapterOptions,
  schema: optional(expecting<GraphQLSchema>('a GraphQLSchema', isSchema)),
})

/**
 * Options for graphql-ws, graphql-sse, graphql-http and any server that takes `execute` and `subscribe`: loaders and
 * mutation rules for each operation, and fresh loaders for each event.
 * A `schema` is passed on, and a rule that names no mutation of it throws. Without one, that is reported on first use.
 */
export function graphqlWsOptions<
  Defined extends Definitions,
  Context = object,
  Key extends string = 'loaders',
>(
  cache: Cache<Defined>,
  given?: GraphQLOptions<NoInfer<Defined>, Context, Key> & { schema?: GraphQLSchema },
): GraphqlWsOptions {
  const { schema, ...settings } = checkOptions(given, { path: 'graphqlWsOptions options' })
  const adapter = new Adapter(cache, settings)
  if (schema) adapter.prepare(schema, 'start-up')

  const start = (args: ExecutionArgs): [Operation, ExecutionArgs] => {
    adapter.prepare(args.schema, 'request')
    // One context object may serve every socket.
    const contextValue = adapter.slot.separate(args.contextValue)
    return [new Operation(adapter, contextValue, args), { ...args, contextValue }]
  }

  return {
    ...(schema && { schema }),
    async execute(args) {
      const [operation, own] = start(args)
      try {
        await operation.begin()
      } catch (thrown) {
        // A throw would close the socket, and end its other operations.
        return { errors: [locatedError(thrown, undefined)] }
      }
      return operation.traced(await execute(own))
    },
    async subscribe(args) {
      const [operation, own] = start(args)
      const results = await subscribe(own)
      return Symbol.asyncIterator in results
        ? mapSteps(results, (result) => operation.traced(result))
        : results
    },
  }
}
