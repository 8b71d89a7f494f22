import { expect } from 'vitest'

/** Polls until a matcher passes, for what crosses a real socket. */
export const until = (value: () => unknown) => expect.poll(value, { timeout: 30_000, interval: 5 })
