import type { BaseContext, GraphQLRequestContext } from '@apollo/server'

type Request = GraphQLRequestContext<BaseContext>

/** Returns a test of whether the status or a header has been written since, even with the value that it had. */
export function watchHead(response: Request['response']): () => boolean {
  const { http } = response
  const { headers, status } = http
  let isWritten = false
  for (const name of ['set', 'delete', 'clear'] as const) {
    const write = headers[name]
    const value = (...parameters: unknown[]): unknown => {
      isWritten = true
      return Reflect.apply(write, headers, parameters)
    }
    Object.defineProperty(headers, name, { value, configurable: true, writable: true })
  }
  return () => isWritten || response.http !== http || http.headers !== headers || http.status !== status
}

/**
 * The operations of an HTTP batch share their headers. Once one has run, its plugins write to them past `watchHead`,
 * or its `cache-control` would be blamed on the resolvers of the slower ones, and those would never be kept.
 */
export function unwatchHead({ response, requestIsBatched }: Request): void {
  if (!requestIsBatched) return
  const { http } = response
  const headers = new Proxy(http.headers, {
    get(shared, name) {
      const value = Reflect.get(Object.getPrototypeOf(shared), name, shared)
      return typeof value === 'function' && name !== 'constructor' ? value.bind(shared) : value
    },
  })
  const view = new Proxy(http, { get: (_, name) => (name === 'headers' ? headers : Reflect.get(http, name)) })
  Object.assign(response, { http: view })
}
