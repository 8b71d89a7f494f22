import type { GraphQLOutputType } from 'graphql'
import { isThenable } from '../../../collections.js'
import { isError } from '../../../errors.js'
import type { TypedLoaders } from './schema.js'

const ignore = (): void => {}

/**
 * GraphQL gets a result only after the invalidation. A promise in it that rejected meanwhile would count as
 * unhandled, and end the process. So each gets a handler now; GraphQL still reports its failure.
 */
export function holdRejections(
  typed: TypedLoaders,
  type: GraphQLOutputType,
  result: unknown,
  seen = new Set<unknown>(),
): void {
  const queue: [GraphQLOutputType, object][] = []
  const add = (declared: GraphQLOutputType, value: unknown): void => {
    if (typeof value !== 'object' || value === null || seen.has(value)) return
    seen.add(value)
    queue.push([declared, value])
  }
  add(type, result)
  for (const [declared, value] of queue) {
    // A subclass may be a lazy query, which `then` would run.
    if (value instanceof Promise && value.constructor === Promise) {
      value.then((settled) => holdRejections(typed, declared, settled, seen)).catch(ignore)
    } else if (Array.isArray(value) || value instanceof Set) for (const item of value) add(declared, item)
    else for (const field of typed.fields(declared)) add(field.type, ownValue(value, field.name))
  }
}

/** Reads a property without running a getter. */
export function ownValue(holder: unknown, name: string): unknown {
  return Object.getOwnPropertyDescriptor(holder, name)?.value
}

/** A query builder runs each time it is awaited, and GraphQL awaits it after us. So a promise takes its place. */
export function awaitedOnce(holder: unknown, key: string | number): unknown {
  const held: unknown = Object(holder)[key]
  if (!isThenable(held) || held instanceof Promise) return held
  const promise = Promise.resolve(held)
  promise.catch(ignore)
  Reflect.set(Object(holder), key, promise)
  return promise
}

/** Awaits each promise of a list, which may be a write that has not yet happened. */
export async function settled(list: readonly unknown[]): Promise<readonly unknown[]> {
  if (!list.some(isThenable)) return list
  const outcomes = await Promise.allSettled(list)
  return outcomes.map((outcome, index) => {
    if (outcome.status === 'fulfilled') return outcome.value
    return isError(outcome.reason) ? outcome.reason : list[index]
  })
}
