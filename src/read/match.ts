import { isMap } from 'node:util/types'
import type { BoundLoader } from '../definition/bound-loader.js'
import type { LoaderSettings } from '../definition/loader-settings.js'
import type { Item } from '../definition/variant.js'
import { Failure, FreshloaderError, isError, kindOf } from '../errors.js'
import type { Observers } from '../observe/observers.js'
import { reconsider } from './near-misses.js'

type KeyOf = (id: unknown, what: string, fix: string) => string

/**
 * Lines up what a source returned with the IDs that it was asked for. Each gets its value, a Failure, a Sourced, or
 * `undefined` if it is missing. Throws INVALID_RESULT.
 */
export function match(
  loader: BoundLoader,
  items: readonly Item[],
  result: unknown,
  observers: Observers,
): unknown[] {
  if (loader.positional) return byPosition(loader, items.length, result)
  let isNumberColumn = true
  const keyOf: KeyOf = (id, what, fix) => {
    isNumberColumn &&= typeof id === 'number' || typeof id === 'bigint'
    try {
      return loader.keyOf(id)
    } catch (cause) {
      throw refuse(loader, `${what} is ${kindOf(id)}, which is not a usable ID. ${fix}`, cause)
    }
  }
  const isRows = !isMap(result) || loader.groupBy
  if (isRows) loader.ids.isKeyedByRowId = true
  const found = isRows ? fromRows(loader, result, keyOf) : fromMap(result, keyOf)
  const results = items.map((item) => found.get(item.key))
  if (found.size > items.length || (found.size > 0 && results.includes(undefined))) {
    const fault = reconsider(loader, items, results, found, isNumberColumn)
    if (fault) observers.reportOnce(fault)
  }
  return results
}

function outcome(value: unknown): unknown {
  return isError(value) ? new Failure(value, 'id') : (value ?? undefined)
}

function byPosition(loader: LoaderSettings, expected: number, result: unknown): unknown[] {
  const length =
    typeof result === 'object' && result !== null && 'length' in result ? result.length : undefined
  if (length === expected) return Array.from(result as ArrayLike<unknown>, outcome)
  throw refuse(
    loader,
    `Expected "batch" to return an array of ${expected}, one item for each ID, but got ` +
      `${typeof length === 'number' ? `an array of ${length}` : kindOf(result)}. ` +
      'To return rows in any order, use "fetch" instead.',
  )
}

function fromMap(result: ReadonlyMap<unknown, unknown>, keyOf: KeyOf): Map<string, unknown> {
  const found = new Map<string, unknown>()
  for (const [id, value] of result) {
    found.set(keyOf(id, 'A key of the Map', 'Key it by the IDs that were asked for.'), outcome(value))
  }
  return found
}

function fromRows(loader: LoaderSettings, rows: unknown, keyOf: KeyOf): Map<string, unknown> {
  const { groupBy, idOf } = loader
  if (!Array.isArray(rows)) {
    const expected = groupBy ? 'an array of rows' : 'an array of rows or a Map'
    throw refuse(loader, `Expected "fetch" to return ${expected}, but got ${kindOf(rows)}.`)
  }
  const fix = groupBy ? 'Select the field that "groupBy" reads.' : 'Select its "id" field, or set "idOf".'
  const found = new Map<string, unknown>()
  for (const row of rows) {
    if (row === null || row === undefined) continue
    if (row instanceof Error) {
      throw refuse(loader, 'Found an Error among the rows. To fail one ID, return a Map or use "batch".')
    }
    const key = keyOf((groupBy ?? idOf)(row), 'The ID of a row', fix)
    const earlier = found.get(key)
    if (earlier === undefined) found.set(key, groupBy ? [row] : row)
    else if (groupBy) (earlier as unknown[]).push(row)
  }
  return found
}

function refuse(loader: LoaderSettings, problem: string, cause?: unknown): FreshloaderError {
  return new FreshloaderError('INVALID_RESULT', problem, { loader: loader.name, cause })
}
