import { isPlainObject } from '../collections.js'
import { FreshloaderError, kindOf, quote } from '../errors.js'
import type { Clock } from '../time.js'

/** Milliseconds, or a number with a unit, such as `'250ms'`, `'30s'`, `'10m'`, `'1.5h'` or `'7d'`. */
export type Duration = number | `${number}${'ms' | 's' | 'm' | 'h' | 'd'}`

/** Where an option was given, for its error message. */
export interface Place {
  readonly path: string
  readonly loader?: string
  /** True of a value that was worked out from a row, which a message must not show. */
  readonly isData?: boolean
}

/** Checks one option and turns it into a plain value, or throws INVALID_OPTION. */
export type Check<T> = (value: unknown, place: Place) => T

export function invalid(place: Place, problem: string): FreshloaderError {
  return new FreshloaderError('INVALID_OPTION', problem, { loader: place.loader })
}

/** Builds a check from a test. Options are not secret, so the message shows short ones. */
export function expecting<T>(expected: string, test: (value: unknown) => boolean): Check<T> {
  return (value, place) => {
    if (test(value)) return value as T
    throw mismatch(place, expected, value)
  }
}

function mismatch(place: Place, expected: string, value: unknown): FreshloaderError {
  const got = place.isData ? kindOf(value) : shown(value)
  return invalid(place, `Expected ${place.path} to be ${expected}, but got ${got}.`)
}

function shown(value: unknown): string {
  if (typeof value === 'number') return String(value)
  if (typeof value !== 'string') return kindOf(value)
  // A connection string that is given in place of a client may hold a password.
  return value.includes('://') ? 'a URL' : quote(value)
}

const UNITS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 }
export const LONGEST_DURATION = 3650 * 86_400_000

export const duration: Check<number> = (value, place) => {
  const parts = typeof value === 'string' ? /^(\d*\.?\d+)(ms|s|m|h|d)$/.exec(value) : null
  const ms = parts ? Number(parts[1]) * (UNITS[parts[2] as string] as number) : value
  if (typeof ms === 'number' && ms >= 0 && ms <= LONGEST_DURATION) return ms
  throw mismatch(place, `a duration from 0 to 10 years (milliseconds, or text such as '30s' or '10m')`, value)
}

export const positiveDuration: Check<number> = (value, place) => {
  const ms = duration(value, place)
  if (ms < 1) throw mismatch(place, 'at least 1 ms', value)
  return ms
}

export const count = expecting<number>(
  'a whole number above 0',
  (value) => Number.isSafeInteger(value) && (value as number) > 0,
)

export const text = expecting<string>(
  'text of 1 to 1024 characters',
  (value) => typeof value === 'string' && value.length > 0 && value.length <= 1024,
)

export const share = expecting<number>(
  'from 0 to 1',
  (value) => typeof value === 'number' && value >= 0 && value <= 1,
)

export const flag = expecting<boolean>('true or false', (value) => typeof value === 'boolean')

export const anything: Check<unknown> = (value) => value

export const record = expecting<Record<string, unknown>>('a plain object', isPlainObject)

export function callback<T>(): Check<T> {
  return expecting<T>('a function', (value) => typeof value === 'function')
}

export function oneOf<const T extends string>(...choices: T[]): Check<T> {
  return expecting<T>(`one of ${choices.map(quote).join(', ')}`, (value) => choices.includes(value as T))
}

/** Accepts any object that has these methods. */
export function implementing<T>(expected: string, methods: readonly string[]): Check<T> {
  return expecting<T>(expected, (value) => methods.every((name) => typeof Object(value)[name] === 'function'))
}

export const checkClock = implementing<Clock>('a Clock, with now and schedule', ['now', 'schedule'])

export function optional<T>(check: Check<T>): Check<T | undefined>
export function optional<T>(check: Check<T>, fallback: NoInfer<T>): Check<T>
export function optional<T>(check: Check<T>, fallback?: T): Check<T | undefined> {
  return (value, place) => (value === undefined ? fallback : check(value, place))
}

export function callbackOr<F, T>(check: Check<T>): Check<F | T> {
  return (value, place) => (typeof value === 'function' ? (value as F) : check(value, place))
}

export function listOf<T>(check: Check<T>): Check<readonly T[]> {
  return (value, place) => {
    if (!Array.isArray(value)) throw mismatch(place, 'an array', value)
    return value.map((item, index) => check(item, { ...place, path: `${place.path}[${index}]` }))
  }
}

type Checked<Shape> = { readonly [Name in keyof Shape]: Shape[Name] extends Check<infer T> ? T : never }

/** Checks an object of options, and refuses names that it does not know. No object counts as an empty one. */
export function options<Shape extends Record<string, Check<unknown>>>(shape: Shape): Check<Checked<Shape>> {
  const names = Object.keys(shape)
  return (value, place) => {
    const given = record(value === undefined ? {} : value, place)
    for (const name of Object.keys(given)) {
      if (!Object.hasOwn(shape, name)) {
        throw invalid(place, `Unknown option ${quote(name)} in ${place.path}. ${suggest(name, names)}`)
      }
    }
    const checked: Record<string, unknown> = {}
    for (const name of names) {
      checked[name] = shape[name]?.(given[name], { ...place, path: `${place.path}.${name}` })
    }
    return checked as Checked<Shape>
  }
}

/** A sentence that offers the nearest known name or, if none is near, lists some. */
export function suggest(name: string, known: readonly string[]): string {
  const wanted = name.slice(0, 80).toLowerCase()
  let best: string | undefined
  let nearest = Math.max(2, Math.floor(wanted.length / 3)) + 1
  for (const candidate of known) {
    const distance = editDistance(wanted, candidate.toLowerCase())
    if (distance < nearest) [best, nearest] = [candidate, distance]
  }
  if (best !== undefined) return `Did you mean ${quote(best)}?`
  if (known.length === 0) return 'None is defined.'
  return `Use one of ${known.slice(0, 30).map(quote).join(', ')}${known.length > 30 ? ', …' : '.'}`
}

function editDistance(from: string, to: string): number {
  let row = Array.from({ length: to.length + 1 }, (_, index) => index)
  for (let i = 0; i < from.length; i++) {
    const next = [i + 1]
    for (let j = 0; j < to.length; j++) {
      const replace = (row[j] as number) + (from[i] === to[j] ? 0 : 1)
      next.push(Math.min(replace, (row[j + 1] as number) + 1, (next[j] as number) + 1))
    }
    row = next
  }
  return row[to.length] as number
}
