import type { BoundLoader } from '../definition/bound-loader.js'
import { isJunk } from '../definition/ids.js'
import type { Item } from '../definition/variant.js'
import { FreshloaderError } from '../errors.js'
import { NOT_CACHEABLE, Sourced } from '../fill/sourced.js'
import { looseText, sameRowText } from '../ids/spellings.js'

/**
 * Takes a second look at results whose keys the source may spell differently from the callers. A row answers another
 * spelling only if the two cannot be different rows. After any other near match the result is not cacheable,
 * and the fault to report is returned.
 */
export function reconsider(
  loader: BoundLoader,
  items: readonly Item[],
  results: unknown[],
  found: ReadonlyMap<string, unknown>,
  isNumberColumn: boolean,
): FreshloaderError | undefined {
  const { groupBy, idType, name } = loader
  const uncacheable = (at: number): Sourced =>
    new Sourced(results[at] ?? (groupBy ? [] : null), NOT_CACHEABLE)
  const asked = new Set(items.map((item) => item.key))
  const unasked = [...found.keys()].filter((key) => !asked.has(key))
  // A list can lack some of its rows. Any other result is either there or missing.
  const open = [...items.keys()].filter((at) => results[at] === undefined || (groupBy && unasked.length > 0))

  if (unasked.some((key) => isJunk(key)) && results.includes(undefined)) {
    for (const at of open) results[at] = uncacheable(at)
    const option = groupBy ? 'groupBy' : 'idOf'
    const message = `"${option}" made text such as "undefined" from a row, so misses were not cached. Select the field that it reads, or correct it.`
    return new FreshloaderError('INVALID_RESULT', message, { loader: name })
  }
  if (idType) return unmatched(loader, results, unasked, found)

  const sameRows = new Map([...found.keys()].map((key) => [sameRowText(key, isNumberColumn), key]))
  const nearRows = new Map(
    [...asked, ...unasked].filter((key) => found.has(key)).map((key) => [looseText(key), key]),
  )
  let hasNearMatch = false
  for (const at of open) {
    const { key } = items[at] as Item
    const answer = found.has(key) ? key : sameRows.get(sameRowText(key, isNumberColumn))
    const near = nearRows.get(looseText(key))
    if (answer !== undefined) results[at] = found.get(answer)
    if (near === undefined || near === answer || (answer !== undefined && (!groupBy || asked.has(near))))
      continue
    results[at] = uncacheable(at)
    hasNearMatch = true
  }
  if (!hasNearMatch) return unmatched(loader, results, unasked, found)
  const message =
    'A fetch returned a row whose ID differs from one that was asked for only in case, accents, padding or notation. ' +
    `It was not taken for that ID, and the miss was not cached. If they are the same, set "idType" (such as 'integer' ` +
    `or 'case-insensitive') or a "cacheKeyFn" that gives both one spelling.`
  return new FreshloaderError('INVALID_RESULT', message, { loader: name })
}

/** The fault of a result that has rows, but none for any ID. */
function unmatched(
  loader: BoundLoader,
  results: readonly unknown[],
  unasked: readonly string[],
  found: ReadonlyMap<string, unknown>,
): FreshloaderError | undefined {
  if (unasked.length === 0 || loader.ids.getsExtraRows) return undefined
  if (unasked.length < found.size || results.some((result) => result !== undefined)) {
    loader.ids.getsExtraRows = true
    return undefined
  }
  const fix = loader.groupBy
    ? 'Make "groupBy" return the ID that a row was fetched by'
    : 'Set "groupBy" for a list of rows, set "idOf" for a key other than "id", or return a Map keyed by those IDs'
  const message = `A fetch returned rows, but none has an ID that was asked for, so each ID counts as missing. ${fix}. If the IDs are indeed missing, leave the other rows out.`
  return new FreshloaderError('INVALID_RESULT', message, { loader: loader.name })
}
