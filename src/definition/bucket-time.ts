import { type Duration, expecting, positiveDuration } from './check.js'

const checkTime = expecting<Date | number>(
  'a valid Date or a number of milliseconds',
  (time) => typeof time !== 'string' && time !== null && Number.isFinite(Number(time)),
)

/**
 * Rounds a time down to a multiple of `size`, counted from the Unix epoch, so that arguments such as
 * "one hour ago" share an entry. Use it in `normalizeArgs`. Throws INVALID_OPTION on a bad time or size.
 */
export function bucketTime(time: Date, size: Duration): Date
export function bucketTime(time: number, size: Duration): number
export function bucketTime(time: Date | number, size: Duration): Date | number {
  const step = positiveDuration(size, { path: 'the size given to bucketTime' })
  const start = Math.floor(Number(checkTime(time, { path: 'the time given to bucketTime' })) / step) * step
  return typeof time === 'number' ? start : new Date(start)
}
