import { AsyncResource } from 'node:async_hooks'

/** The cache's only source of time. Replace it in tests. */
export interface Clock {
  /** Milliseconds from any fixed origin, including time spent suspended. Never compared with another server's. */
  now(): number
  /** Calls back once after `ms` and returns a function that cancels. A background timer lets the process exit. */
  schedule(callback: () => void, ms: number, kind: 'awaited' | 'background'): () => void
}

const LONGEST_TIMER = 2 ** 31 - 1

/** Never jumps ahead, but may stand still while the machine is suspended. For a wait that must not end early. */
export const steadyClock: Clock = {
  now: () => performance.now(),
  schedule(callback, ms, kind) {
    const timer = setTimeout(callback, Math.min(ms, LONGEST_TIMER))
    if (kind === 'background') timer.unref()
    return () => clearTimeout(timer)
  },
}

/** More than the rounding of `Date.now`. */
const CLOCK_NOISE_MS = 2
let wallLead = Date.now() - performance.now()
let suspendedFor = 0

/**
 * The steady clock, plus every leap that the wall clock has made ahead of it. So a suspension counts towards every
 * age. Setting the wall clock forward only makes things expire early, and setting it back changes nothing.
 */
export const systemClock: Clock = {
  now() {
    const before = performance.now()
    const wall = Date.now()
    if (Math.abs(wall - before - wallLead) <= CLOCK_NOISE_MS) return before + suspendedFor
    // The wall clock was read between these two readings, so a pause of the process is not taken for a leap.
    const after = performance.now()
    suspendedFor += Math.max(0, wall - after - wallLead)
    wallLead = Math.min(Math.max(wallLead, wall - after), wall - before + 1)
    return after + suspendedFor
  },
  schedule: steadyClock.schedule,
}

/** Whether that time is less than `ms` before now. A clock that has gone backwards proves nothing. */
export function isWithin(ms: number, then: number, now: number): boolean {
  return now >= then && now - then < ms
}

export function sleep(clock: Clock, ms: number): Promise<void> {
  return new Promise((resolve) => clock.schedule(resolve, ms, 'awaited'))
}

/** The wait after the given number of failures in a row: it doubles from `first` up to `longest`. */
export function backoffDelay(failures: number, first: number, longest: number): number {
  return Math.min(first * 2 ** (failures - 1), longest)
}

/**
 * A lazy import can happen inside a request, and Node has no public way to leave every AsyncLocalStorage at once.
 * A resource holds what it inherits in properties whose names vary, so all go but its own two IDs. Those are the
 * numbers that differ in a second resource.
 */
function resourceWithoutContext(): AsyncResource {
  const resource = new AsyncResource('freshloader', { requireManualDestroy: true })
  const other = new AsyncResource('freshloader', { triggerAsyncId: resource.asyncId() })
  for (const key of Reflect.ownKeys(resource)) {
    const value: unknown = Reflect.get(resource, key)
    const isId = typeof value === 'number' && !Object.is(value, Reflect.get(other, key))
    if (!isId) Reflect.set(resource, key, undefined)
  }
  return resource
}

const root = resourceWithoutContext()

/** Runs shared work outside the caller's AsyncLocalStorage, where an open transaction may live. */
export function detached<T>(work: () => T): T {
  // A resource of its own, or `enterWith` in a fetch would stay on the root for all later ones.
  return root.runInAsyncScope(() => new AsyncResource('freshloader').runInAsyncScope(work))
}

// Taken at import: under a test's fake timers, one lost callback would block every later request.
const immediate = setImmediate
const { nextTick } = process

/** Runs shared work once the callers of this tick have all had the chance to join it. */
export function afterTick(work: () => void): void {
  detached(() => nextTick(work))
}

/** The same, for all callers of this turn of the event loop, from whichever socket. */
export function afterTurn(work: () => void): void {
  detached(() => immediate(work))
}

export const nextTurn = (): Promise<void> => new Promise((resolve) => afterTurn(resolve))

/** Some milliseconds of copying or decoding, in estimated bytes of heap. */
const BYTES_PER_TURN = 1 << 20
const BYTES_PER_VALUE = 300

/** Lets other requests run during a loop over many or large values. */
export class Pace {
  private bytes = 0

  /** Notes the work on one value, and says whether the loop should rest. A dependency costs as much as a small value. */
  isDue(bytes: number, dependencies = 0): boolean {
    this.bytes += BYTES_PER_VALUE * (1 + dependencies) + bytes
    return this.bytes >= BYTES_PER_TURN
  }

  rest(): Promise<void> {
    this.bytes = 0
    return nextTurn()
  }
}
