import type { BoundLoader } from '../definition/bound-loader.js'
import {
  anything,
  callback,
  duration,
  expecting,
  invalid,
  listOf,
  optional,
  options,
} from '../definition/check.js'
import type { Definitions } from '../definition/loader-types.js'
import { argsOf, itemOf, variantOf } from '../definition/variant.js'
import { Failure, FreshloaderError, kindOf } from '../errors.js'
import { unknownLoader } from '../invalidation/targets.js'
import type { Runtime } from '../runtime.js'
import type { Direct, Peeked, Selection } from './direct.js'
import type { DirectOperations } from './types.js'

const checkOptions = options({ args: anything, scope: anything, ttl: optional(duration) })
const checkIds = listOf(anything)
const checkPairs = listOf(
  expecting<readonly [unknown, unknown]>(
    'an [id, value] pair',
    (pair) => Array.isArray(pair) && pair.length === 2,
  ),
)

/** Checks the name of a loader, some IDs, and the options that pick their variant. */
export function selectionOf(
  loaders: ReadonlyMap<string, BoundLoader>,
  name: string,
  ids: unknown,
  given: unknown,
): Selection {
  const loader = loaders.get(name)
  if (!loader) throw unknownLoader(name, loaders.keys())
  const place = { loader: name, path: 'options' }
  if (!loader.shared)
    throw invalid(place, 'It has "shared: false", so it has no entries. Use prime or clear.')
  const { args, scope, ttl } = checkOptions(given, place)
  const items = checkIds(ids, { ...place, path: 'the IDs' }).map((id) => itemOf(loader, id))
  return { variant: variantOf(loader, argsOf(loader, args), scope), items, ttl }
}

/** The methods of a cache that work on entries. Each single form is its batch form with one ID. */
export function directOperations(
  { shutdown }: Runtime,
  loaders: ReadonlyMap<string, BoundLoader>,
  direct: Direct,
): Omit<DirectOperations<Definitions>, 'tryLock' | 'withLock'> {
  const select = (name: string, ids: unknown, given: unknown): Selection => {
    shutdown.assertOpen()
    return selectionOf(loaders, name, ids, given)
  }

  const selectToWrite = (name: string, ids: unknown, given: unknown): Selection => {
    const selection = select(name, ids, given)
    if (!selection.variant.loader.derive) return selection
    const problem =
      'It is derived, so a value that is given to it would have no dependencies. Write its inputs, or use refresh.'
    throw invalid({ loader: name, path: 'options' }, problem)
  }

  const selectPairs = (name: string, entries: Iterable<unknown>, given: unknown): [Selection, unknown[]] => {
    const iterable = typeof entries === 'object' && entries !== null && Symbol.iterator in entries
    const pairs = checkPairs(iterable ? [...entries] : entries, { loader: name, path: 'the entries' })
    const ids = pairs.map(([id]) => id)
    return [selectToWrite(name, ids, given), pairs.map(([, value]) => value)]
  }

  const operations: ReturnType<typeof directOperations> = {
    async writeThroughMany(name, ids, write, given) {
      const selection = selectToWrite(name, ids, given)
      callback()(write, { loader: name, path: 'the write' })
      return direct.writeThrough(selection, async () => {
        const values = await write()
        if (Array.isArray(values) && values.length === ids.length) return values
        const got = Array.isArray(values) ? `an array of ${values.length}` : kindOf(values)
        const message = `Expected the write to return an array of ${ids.length}, one value for each ID, but got ${got}.`
        throw new FreshloaderError('INVALID_RESULT', message, { loader: name })
      })
    },
    async writeThrough(name, id, write, given) {
      callback()(write, { loader: name, path: 'the write' })
      const writeOne = async (): Promise<unknown[]> => [await write()]
      const { values, delivered } = await operations.writeThroughMany(name, [id], writeOne, given)
      return { value: values[0] as Awaited<ReturnType<typeof write>>, delivered }
    },

    setMany: async (name, entries, given) => ({
      delivered: await direct.set(...selectPairs(name, entries, given)),
    }),
    set: (name, id, value, given) => operations.setMany(name, [[id, value]], given),

    setManyIfAbsent: async (name, entries, given) => direct.setIfAbsent(...selectPairs(name, entries, given)),
    setIfAbsent: async (name, id, value, given) =>
      (await operations.setManyIfAbsent(name, [[id, value]], given))[0] as boolean,

    peekMany: async (name, ids, given) => direct.peek(select(name, ids, given)),
    peek: async (name, id, given) => (await operations.peekMany(name, [id], given))[0] as Peeked<object>,

    async refreshMany(name, ids, given) {
      const { values, delivered } = await direct.refresh(select(name, ids, given))
      return { values: values.map((value) => (value instanceof Failure ? value.reason : value)), delivered }
    },
    async refresh(name, id, given) {
      const { values, delivered } = await direct.refresh(select(name, [id], given))
      const [value] = values
      if (value instanceof Failure) throw value.reason
      return { value, delivered }
    },
  }
  return operations
}
