import { optional, options, positiveDuration } from './check.js'

/** The checks of the options that every way of invalidating takes. */
export const invalidateOptions = { repeatAfter: optional(positiveDuration) }

export const checkInvalidateOptions = options(invalidateOptions)
