import { createHash, randomBytes } from 'node:crypto'

const seed = randomBytes(16).toString('hex')
let count = 0

/**
 * A name that no other process makes, in lower-case hexadecimal. Processes that were restored from one snapshot share
 * their counters and may share their random generators, so the name also depends on both clocks and on what it names.
 * Make it when it is needed: one that is kept can end up in a snapshot.
 */
export function uniqueName(about: readonly string[] = []): string {
  const moment = `${process.hrtime.bigint()} ${Date.now()}`
  const text = `${seed} ${process.pid} ${count++} ${moment} ${about.join(' ')}`
  return createHash('sha256').update(text).digest('hex').slice(0, 16)
}
