import { NONE } from '../collections.js'
import { quote } from '../errors.js'
import { loaderSubject } from '../ids/subjects.js'
import {
  callback,
  callbackOr,
  count,
  duration,
  expecting,
  flag,
  invalid,
  listOf,
  oneOf,
  optional,
  options,
  type Place,
  positiveDuration,
  record,
  share,
  text,
} from './check.js'
import { ID_TYPE_NAMES, Ids } from './ids.js'
import { checkTables } from './tables.js'

/** `caller` is the batch on whose behalf it runs. A user's function does not get that. */
export type SourceFunction = (
  ids: readonly unknown[],
  info: { readonly signal: AbortSignal },
  caller?: object,
) => unknown
type OfOne<T = unknown> = (input: unknown) => T
type OfValue = (value: unknown, id: unknown) => unknown

export const DEFAULT_TIMEOUT = 10_000

const ofAnyLoader = {
  fetch: optional(callback<SourceFunction>()),
  batch: optional(callback<SourceFunction>()),
  fallbacks: optional(listOf(callback<SourceFunction>()), NONE),
  groupBy: optional(callback<OfOne>()),
  idOf: optional(callback<OfOne>()),
  idType: optional(oneOf(...ID_TYPE_NAMES)),
  timeout: optional(positiveDuration, DEFAULT_TIMEOUT),
  shared: optional(flag, true),
  type: optional(text),
  tables: checkTables,
  normalizeArgs: optional(callback<OfOne>()),
  maxBatchSize: optional(
    expecting<number>(
      'a whole number above 0',
      (n) => n === Infinity || (Number.isInteger(n) && Number(n) > 0),
    ),
    Infinity,
  ),
  batchScheduleFn: optional(callback<(dispatch: () => void) => void>()),
  cacheKeyFn: optional(callback<OfOne>()),
  name: optional(
    expecting<string | null>('text or null', (name) => name === null || typeof name === 'string'),
  ),
}

const ofSharedLoader = {
  uses: optional(record),
  derive: optional(callback<(id: unknown, info: object) => unknown>()),
  ttl: optional(callbackOr<OfValue, number>(duration), 300_000),
  missingTtl: optional(duration),
  memoryTtl: optional(duration, Infinity),
  jitter: optional(share, 0.1),
  version: optional(
    expecting<string | number>('text or a number', (v) => typeof v === 'string' || Number.isFinite(v)),
  ),
  scope: optional(callback<OfOne>()),
  copy: optional(flag, false),
  audit: optional(flag, true),
  levels: optional(oneOf('both', 'memory', 'store'), 'both'),
  partition: optional(callbackOr<OfOne, string>(text)),
  dependsOn: optional(callback<OfValue>()),
  tags: optional(callbackOr<OfValue, readonly string[]>(listOf(text))),
  seeds: optional(callback<OfValue>()),
  seedsArePublic: optional(flag),
  refresh: optional(
    options({
      after: positiveDuration,
      keepWarmFor: optional(positiveDuration),
      batchSize: optional(count, 100),
      wait: optional(duration, 50),
    }),
  ),
  staleIfError: optional(options({ window: positiveDuration, slowAfter: optional(positiveDuration) })),
}

const checkOptions = options({ ...ofAnyLoader, ...ofSharedLoader })

type Given = ReturnType<typeof checkOptions>

/** A loader's options, checked once and turned into plain values. */
export interface LoaderSettings extends Omit<Given, 'fetch' | 'batch' | 'fallbacks' | 'name' | 'idOf'> {
  readonly name: string
  readonly displayName: string
  readonly subject: string
  /** `fetch`, `batch` or `derive`, then the fallbacks. */
  readonly sources: readonly SourceFunction[]
  readonly positional: boolean
  readonly missingTtl: number
  readonly ids: Ids
  idOf(row: unknown): unknown
  /** Throws INVALID_ID or LIMIT_EXCEEDED. */
  keyOf(id: unknown): string
}

export function checkLoader(name: string, definition: unknown): LoaderSettings {
  const place: Place = { loader: name, path: 'options' }
  // Targets use "$", and a request's loaders are the result of a promise.
  if (name === '' || name.startsWith('$') || name === 'then') {
    throw invalid(
      place,
      'This name is reserved. Choose one that is not empty or "then", and has no leading "$".',
    )
  }
  if (typeof definition === 'function') {
    throw invalid(place, 'Expected options but got a function. Write defineLoader({ batch: yourFunction }).')
  }
  const written = record(definition, { loader: name, path: 'the result of defineLoader' })
  if ('cache' in written || 'cacheMap' in written) {
    throw invalid(
      place,
      `DataLoader's "cache" and "cacheMap" do not apply. Remove them; "shared: false" keeps values to one request.`,
    )
  }
  if (written.batch === false) {
    throw invalid(
      place,
      `Here "batch" is the batch function. For DataLoader's "batch: false", write maxBatchSize: 1.`,
    )
  }
  const { fetch, batch, fallbacks, name: displayName, ...given } = checkOptions(written, place)
  const [source, ...others] = [fetch, batch, given.derive].filter((one) => one !== undefined)
  if (!source || others.length > 0)
    throw invalid(place, 'Give exactly one of "fetch" and "batch", or else "derive".')
  checkCombination(given, written, place)

  const { ttl } = given
  const ids = new Ids(name, given)
  return {
    ...given,
    name,
    displayName: displayName ?? name,
    subject: loaderSubject(name),
    sources: [source, ...fallbacks].map((fetchFrom) => (ids, info) => fetchFrom(ids, info)),
    positional: fetch === undefined,
    missingTtl: given.missingTtl ?? Math.min(30_000, typeof ttl === 'number' ? ttl : Infinity),
    ids,
    idOf: (row) => ids.idOf(row),
    keyOf: (id) => ids.keyOf(id),
  }
}

function checkCombination(given: Partial<Given>, written: Record<string, unknown>, place: Place): void {
  const has = (option: string): boolean => written[option] !== undefined
  const clash = ['batch', 'idOf', 'type'].find(has)
  if (given.groupBy && clash) {
    throw invalid(
      place,
      `"groupBy" makes lists of fetched rows, so ${quote(clash)} does not apply. Remove one.`,
    )
  }
  if (has('uses') !== has('derive')) throw invalid(place, '"uses" and "derive" go together. Give both.')
  const unfit = given.derive && ['groupBy', 'fallbacks', 'seeds'].find(has)
  if (unfit) throw invalid(place, `${quote(unfit)} does not apply to a loader with "derive". Remove it.`)
  const unused = Object.keys(ofSharedLoader).find(has)
  if (!given.shared && unused) {
    throw invalid(place, `${quote(unused)} has no effect with "shared: false". Remove one of them.`)
  }
  if (given.refresh && typeof given.ttl === 'number' && given.refresh.after >= given.ttl) {
    throw invalid(
      place,
      '"refresh.after" must be shorter than "ttl", or entries expire before their refresh.',
    )
  }
}
