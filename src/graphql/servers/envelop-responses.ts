import type { ExecutionArgs } from 'graphql'
import { seatOf } from '../operation/context.js'
import type { Operation } from '../operation/operation.js'
import type { Lookup, Responses } from '../responses/responses.js'
import type { SharedJson } from '../responses/shared-json.js'

type Execute = (args: ExecutionArgs) => unknown

/** What `onExecute` is told of the executor. */
export interface Executing {
  executeFn?(args: ExecutionArgs): unknown
  setExecuteFn?(execute: (args: ExecutionArgs) => never): void
}

/**
 * Envelop's part in caching responses. The cache goes right around the executor, so that the plugins which wrap the
 * execution run on a hit too, wherever they are listed, and may refuse the request or change its answer.
 */
export class EnvelopResponses {
  /** The functions that have the cache inside them. */
  private readonly cached = new WeakSet<Execute>()
  private readonly keeps = new WeakMap<Operation, Lookup['keep']>()

  constructor(private readonly responses: Responses) {}

  /** A view of a plugin that is listed earlier. If it takes the executor in order to wrap it, the cache is already there. */
  around<Plugin extends { onExecute?(event: Executing): unknown }>(plugin: Plugin): Plugin {
    const hook = plugin.onExecute
    if (!hook) return plugin
    let isWrapper = false
    const onExecute = (event: Executing): unknown => {
      const take = (): Execute | undefined => {
        isWrapper = true
        return event.executeFn && this.withCache(event.executeFn)
      }
      return hook({
        ...event,
        get executeFn() {
          return take()
        },
        setExecuteFn: (execute) => {
          // A wrapper may take the executor only when it runs, and then not for a request that it answers itself.
          if (isWrapper || /\.executeFn\b/.test(String(execute))) this.cached.add(execute)
          event.setExecuteFn?.(execute)
        },
      })
    }
    // Its other hooks must have the plugin itself as `this`, for its private fields and for what they write.
    return new Proxy(Object.create(plugin), {
      get(_, name) {
        const value: unknown = name === 'onExecute' ? onExecute : Reflect.get(plugin, name)
        return typeof value === 'function' && name !== 'constructor' ? value.bind(plugin) : value
      },
    })
  }

  onExecute(operation: Operation, { executeFn, setExecuteFn }: Executing): void {
    if (!executeFn) return
    const execute = this.withCache(executeFn)
    const run = async (args: ExecutionArgs): Promise<unknown> => {
      try {
        return await execute(args)
      } finally {
        // It has thrown, or a plugin has given up on it. Others must not wait for it.
        this.keeps.get(operation)?.('errors')
      }
    }
    setExecuteFn?.(run as never)
  }

  private withCache(execute: Execute): Execute {
    if (this.cached.has(execute)) return execute
    const wrapper: Execute = (args) => {
      const operation = seatOf(args.contextValue)?.operation
      return operation?.adapter === this.responses.adapter
        ? this.run(operation, args, execute)
        : execute(args)
    }
    this.cached.add(wrapper)
    return wrapper
  }

  private async run(operation: Operation, args: ExecutionArgs, execute: Execute): Promise<unknown> {
    const { responses } = this
    // A plugin may give some requests another executor. It goes by its source, since most are made for each request.
    const query = responses.queryOf(operation, args, String(execute))
    if (responses.isRunningAny(args.schema)) await responses.waitFor(query)
    const { hit, keep } = responses.lookUp(operation, query, args, (again) => execute(again))
    if (hit) return resultOf(hit.data)
    this.keeps.set(operation, keep)
    const result = await execute(args)
    keep?.(result ?? 'errors')
    return result
  }
}

/** Yoga serializes a result with its `stringify`, if it has one. Hidden, so that to others it is an ordinary result. */
function resultOf(shared: SharedJson): object {
  return Object.defineProperty({ data: shared.view() }, 'stringify', {
    value: (result: object) => shared.stringify(result),
    writable: true,
    configurable: true,
  })
}
