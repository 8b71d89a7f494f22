import { callback, implementing, listOf } from '../definition/check.js'
import { messageOf, quote } from '../errors.js'
import { STORE_METHODS, type Store } from './store.js'

/** One call of a store's method. */
export type StoreCall = {
  [Method in keyof Store]: { method: Method; args: Parameters<Store[Method]> }
}[keyof Store]

/** Runs around each call. `next` makes the call with `call.args`. A throw counts as a failure of the store. */
export type StoreMiddleware = <Result>(call: StoreCall, next: () => Promise<Result>) => Promise<Result>

export const checkStore = implementing<Store>('a Store, such as redisStore(client)', STORE_METHODS)

/** Wraps a store. The first middleware is the outermost. */
export function withMiddleware(store: Store, ...middleware: StoreMiddleware[]): Store {
  return listOf(callback<StoreMiddleware>())(middleware, { path: 'middleware' }).reduceRight(
    wrap,
    checkStore(store, { path: 'the first argument of withMiddleware' }),
  )
}

function wrap(store: Store, around: StoreMiddleware): Store {
  const methods = STORE_METHODS.map((method) => [
    method,
    (...args: unknown[]) => {
      const call = { method, args } as StoreCall
      return around(call, async () => Reflect.apply(store[method], store, call.args))
    },
  ])
  return Object.fromEntries(methods)
}

/**
 * Middleware that gives `log` one line for each call: its method, size, time and failure, but no IDs or values.
 * What `log` throws is ignored.
 */
export function logCalls(log: (line: string) => void): StoreMiddleware {
  callback()(log, { path: 'the argument of logCalls' })
  return async (call, next) => {
    const start = performance.now()
    let outcome = 'ok'
    try {
      return await next()
    } catch (thrown) {
      outcome = `failed ${quote(messageOf(thrown))}`
      throw thrown
    } finally {
      const time = (performance.now() - start).toFixed(1)
      try {
        log(`${call.method} namespace=${call.args[0]} size=${sizeOfCall(call)} ms=${time} ${outcome}`)
      } catch {
        // A broken logger must not look like an outage of the store.
      }
    }
  }
}

function sizeOfCall(call: StoreCall): number {
  switch (call.method) {
    case 'read':
      return call.args[2].reduce((sum, read) => sum + read.ids.length, 0)
    case 'invalidate':
      return call.args[1].subjects.length
    case 'stamp':
    case 'write':
      return call.args[1].length
    default:
      return 1
  }
}
