import { AsyncResource } from 'node:async_hooks'

/** The cache's only source of time. Replace it in tests. */
export interface Clock {
  /** Milliseconds from any fixed origin. Never compared with another server's. */
  now(): number
  /** Calls back once after `ms` and returns a function that cancels. A background timer lets the process exit. */
  schedule(callback: () => void, ms: number, kind: 'awaited' | 'background'): () => void
}

const LONGEST_TIMER = 2 ** 31 - 1

export const systemClock: Clock = {
  now: () => performance.now(),
  schedule(callback, ms, kind) {
    const timer = setTimeout(callback, Math.min(ms, LONGEST_TIMER))
    if (kind === 'background') timer.unref()
    return () => clearTimeout(timer)
  },
}

export function sleep(clock: Clock, ms: number): Promise<void> {
  return new Promise((resolve) => clock.schedule(resolve, ms, 'awaited'))
}

/** The wait after the given number of failures in a row: it doubles from `first` up to `longest`. */
export function backoffDelay(failures: number, first: number, longest: number): number {
  return Math.min(first * 2 ** (failures - 1), longest)
}

// Made at import, so that it holds no request's AsyncLocalStorage.
const root = new AsyncResource('freshloader')

/** Runs shared work outside the caller's AsyncLocalStorage, where an open transaction may live. */
export function detached<T>(work: () => T): T {
  return root.runInAsyncScope(work)
}

// Taken at import, so that a test's fake timers do not stop every request.
const immediate = setImmediate

/** Runs shared work once the callers of this turn of the event loop, from every socket, have had the chance to join. */
export function afterTurn(work: () => void): void {
  detached(() => immediate(work))
}

/** Runs shared work once the callers of this tick have all had the chance to join it. */
export function afterTick(work: () => void): void {
  detached(() => process.nextTick(work))
}
