import {
  type Cache,
  type CacheOptions,
  createCache,
  type FreshloaderError,
  type LoaderDefinition,
} from 'freshloader'
import { onTestFinished } from 'vitest'
import { ManualClock } from './clock.js'

/** A cache without a store, on a manual clock, closed when the test ends. */
export function local<Defined extends Record<string, LoaderDefinition>>(
  loaders: Defined,
  options: Omit<CacheOptions<Defined>, 'loaders'> = {},
) {
  const clock = new ManualClock()
  const errors: FreshloaderError[] = []
  const onError = (error: FreshloaderError) => errors.push(error)
  const cache: Cache<Defined> = createCache<Defined>({
    clock,
    onError,
    ...options,
    loaders: loaders as never,
  })
  onTestFinished(async () => void (await cache.close()))
  return { cache, clock, errors }
}

/** Loads in a request of its own. */
export async function read(cache, loader: string, id: unknown, args?: object) {
  return (await cache.forRequest())[loader].load(id, args)
}

export async function readMany(cache, loader: string, ids: unknown[], args?: object) {
  return (await cache.forRequest())[loader].loadMany(ids, args)
}

/** The error that a call throws or rejects with. */
export async function failureOf(call: () => unknown) {
  try {
    await call()
  } catch (error) {
    return error
  }
  throw new Error('The call did not fail.')
}
