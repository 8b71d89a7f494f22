import DataLoader from 'dataloader'
import { type Internals, internalsOf } from '../../cache/internals.js'
import type { Cache } from '../../cache/types.js'
import type { BoundLoader } from '../../definition/bound-loader.js'
import type { Definitions } from '../../definition/loader-types.js'
import type { Loader, Loaders } from '../../definition/request-types.js'

type AnyLoader = Loader<unknown, unknown>

/**
 * Loaders that may be kept for hours, as on the context of a socket. They remember nothing: the reads of each tick
 * catch up first, and `get` always returns a promise. `context` is what `scope` gets; by default there is none.
 */
export function liveLoaders<Defined extends Definitions>(
  cache: Cache<Defined>,
  context?: unknown,
): Loaders<Defined> {
  const internals = internalsOf(cache)
  return loadersByTick(internals, () =>
    internals.requests.forRequest(context, { maxStaleness: 0 }),
  ) as Loaders<Defined>
}

/** The reads of each tick are a request of their own, which `open` makes. */
export function loadersByTick({ loaders }: Internals, open: () => Promise<object>): object {
  let request: Promise<object> | undefined
  const current = (): Promise<object> => {
    if (!request) {
      request = open()
      process.nextTick(() => {
        request = undefined
      })
    }
    return request
  }
  return new Proxy({} as Record<string | symbol, AnyLoader>, {
    get(made, name) {
      const loader = loaders.get(name as string)
      if (!loader || Object.hasOwn(made, name)) return made[name]
      made[name] = liveLoader(loader, async () => Reflect.get(await current(), loader.name))
      return made[name]
    },
  })
}

function liveLoader(bound: BoundLoader, current: () => Promise<AnyLoader>): AnyLoader {
  // A key stays cleared, as in a request. Otherwise a later read would go back to the older, cached value.
  const cleared = new Set<string>()
  const readyFor = async (ids: ArrayLike<unknown>): Promise<AnyLoader> => {
    const own = await current()
    for (let index = 0; cleared.size > 0 && index < ids?.length; index++) {
      if (cleared.has(bound.keyOf(ids[index]))) own.clear(ids[index])
    }
    return own
  }
  const load: AnyLoader['load'] = async (id, args) => (await readyFor([id])).load(id, args)
  const loadMany: AnyLoader['loadMany'] = async (ids, args) => (await readyFor(ids)).loadMany(ids, args)
  const same = (): AnyLoader => loader
  const loader: AnyLoader = {
    name: bound.displayName,
    load,
    loadMany,
    get: load,
    getMany: loadMany,
    prime: same,
    clear(id) {
      if (bound.shared && id !== null && id !== undefined) cleared.add(bound.keyOf(id))
      return loader
    },
    clearAll: same,
    staleInfo: () => undefined,
  }
  return Object.setPrototypeOf(loader, DataLoader.prototype)
}
