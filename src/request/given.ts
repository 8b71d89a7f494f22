import type { BoundLoader } from '../definition/bound-loader.js'
import { textOf } from '../ids/spellings.js'
import type { RequestLoader } from './loader.js'

/** A value that a watched loader has given to its request. */
export interface Given {
  readonly loader: BoundLoader
  readonly reader: RequestLoader
  readonly id: unknown
  readonly value: unknown
  /** True if the request has a copy of its own, which it may write to. */
  readonly isBuilt: boolean
}

/** A memo keeps only the key of a hit. The row may have the ID; failing that, a key without `cacheKeyFn` spells it. */
export function idOfHit(loader: BoundLoader, key: string, row: unknown): unknown {
  const guesses = [
    () => loader.idOf(row),
    () => (key.startsWith('~') ? JSON.parse(textOf(key)) : textOf(key)),
  ]
  for (const guess of loader.cacheKeyFn ? guesses.slice(0, 1) : guesses) {
    try {
      if (loader.keyOf(guess()) === key) return guess()
    } catch {}
  }
  return undefined
}
