import { chunks, obtain } from '../collections.js'
import { type Failure, messageOf } from '../errors.js'
import type { Ask, Batch } from './batch.js'
import type { PendingRead } from './pending-read.js'
import type { StaleIfError } from './stale-if-error.js'

const PROBES = 3

/** Bystanders that want the same IDs, and so stand or fall together: by the read's own ask, those that wait for it. */
type Group = Map<Ask, Ask[]>

/**
 * Answers those who waited for IDs that a fetch has failed on. IDs that a retry brings back leave `failed`.
 *
 * One bad ID can fail a whole fetch, and the error may quote it. So the failure goes only to requests that asked
 * for every ID of the fetch. The others are bystanders, and their IDs are fetched again. In a refresh, each ID is
 * a bystander of the others.
 */
export async function sortOutFailure(
  read: PendingRead,
  fetched: readonly Ask[],
  failed: Map<Ask, Failure>,
  fetchAgain: (asks: readonly Ask[], caller: Batch) => Promise<Map<Ask, Failure>>,
  staleIfError: StaleIfError,
): Promise<void> {
  const { variant, urgency } = read.batch
  const isRefresh = urgency === 'background'
  const hasExpiredValue = ({ key }: Ask): boolean => read.expiredValues?.has(key) === true
  const fail = (ask: Ask, waiters: readonly Ask[], failure: Failure, letsRest: boolean): void => {
    if (letsRest && waiters.length > 0) staleIfError.noteFailure(variant, ask.key, failure)
    staleIfError.onFetchFailed(read, waiters, failure)
  }

  const groups = groupBystanders(read, failed, fetched.length)
  const bystanders = new Set(groups.flatMap(waitersIn))
  // An ID that has never been fetched may be the cause, and the others are not to rest because of it.
  const mayAllRest = isRefresh || fetched.every(hasExpiredValue)
  for (const [ask, failure] of failed) {
    const waiters = read.waitersOf(ask).filter((waiter) => !bystanders.has(waiter))
    fail(ask, waiters, failure, mayAllRest || (failure.of === 'id' && hasExpiredValue(ask)))
  }

  const failGroup = (group: Group, failureOf: (ask: Ask) => Failure | undefined): void => {
    for (const [ask, waiters] of group) {
      // Another group's fetch may have answered them meanwhile, and a retry may have sent some back.
      const waiting = waiters.filter((waiter) =>
        isRefresh ? failed.has(ask) : read.joinersOf(ask).has(waiter),
      )
      const failure = failureOf(ask)
      if (failure) fail(ask, waiting, failure, isRefresh)
    }
  }

  /** Fetches the groups' IDs together. If the whole fetch fails, it tries each half, and returns the failure. */
  const retry = async (some: readonly Group[]): Promise<Failure | undefined> => {
    const asks = [...new Set(some.flatMap((group) => [...group.keys()]))].filter((ask) => failed.has(ask))
    if (asks.length === 0) return undefined
    const again = await fetchAgain(asks, leastBusy(some.flatMap(waitersIn)))
    for (const ask of asks) if (!again.has(ask)) failed.delete(ask)
    const failure = [...again.values()].find(({ of }) => of !== 'id')
    if (failure && some.length > 1) await Promise.all(chunks(some, Math.ceil(some.length / 2)).map(retry))
    else for (const group of some) failGroup(group, (ask) => again.get(ask))
    return failure
  }

  // A few groups are tried alone first, which tells a bad ID from a source that is down.
  const probes = chunks(groups, Math.ceil(groups.length / PROBES)).map((part) => part[0] as Group)
  const others = groups.filter((group) => !probes.includes(group))
  const outcomes = await Promise.all(probes.map((group) => retry([group])))
  if (others.length === 0 || outcomes.includes(undefined)) return void (await retry(others))

  // A message that every probe repeats can only quote an ID that they all have. No request sees that of a refresh.
  const isRepeated = new Set(outcomes.map((failure) => messageOf(failure?.reason))).size === 1
  const common = [...(probes[0] as Group).keys()].filter((ask) => probes.every((group) => group.has(ask)))
  const settle = (group: Group): unknown =>
    isRefresh || (isRepeated && common.every((ask) => group.has(ask)))
      ? failGroup(group, () => outcomes[0])
      : retry([group])
  await Promise.all(others.map(settle))
}

function waitersIn(group: Group): Ask[] {
  return [...group.values()].flat()
}

/** The batch on whose behalf to fetch, so that one request's share of the limit of fetches fails no other. */
function leastBusy(waiters: readonly Ask[]): Batch {
  const load = ({ batch }: Ask): number => batch.request.fetchesInFlight
  return waiters.reduce((least, other) => (load(other) < load(least) ? other : least)).batch
}

function groupBystanders(read: PendingRead, failed: ReadonlyMap<Ask, Failure>, size: number): Group[] {
  const isRefresh = read.batch.urgency === 'background'
  const wishes = new Map<Batch | Ask, Group>()
  // When the read's own request was refused a fetch, all who joined are bystanders, whatever they want.
  let isRefused = false
  for (const [ask, { of }] of failed) {
    if (of === 'id' || (of === 'request' && isRefresh)) continue
    isRefused ||= of === 'request'
    for (const waiter of isRefresh ? [ask] : read.joinersOf(ask)) {
      const wish = obtain(wishes, isRefresh ? ask : waiter.batch, (): Group => new Map())
      obtain(wish, ask, () => []).push(waiter)
    }
  }
  const groups = new Map<string, Group>()
  for (const wish of wishes.values()) {
    if (wish.size === size && !isRefused) continue
    const group = obtain(groups, [...wish.keys()].map(({ key }) => key).join(' '), (): Group => new Map())
    for (const [ask, waiters] of wish) obtain(group, ask, () => []).push(...waiters)
  }
  return [...groups.values()]
}
