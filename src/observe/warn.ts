import type { FreshloaderError } from '../errors.js'
import type { Clock } from '../time.js'

const QUIET_MS = 30_000

/** The default `onError`: one line for each code and loader every 30 seconds. */
export function rateLimitedWarning(clock: Clock): (error: FreshloaderError) => void {
  const seen = new Map<string, { at: number; skipped: number }>()
  return (error) => {
    const kind = `${error.code} ${error.loader}`
    const last = seen.get(kind)
    const now = clock.now()
    if (last && now - last.at < QUIET_MS) {
      last.skipped++
      return
    }
    seen.set(kind, { at: now, skipped: 0 })
    const line = error.message.replace(/[\p{Cc}\p{Zl}\p{Zp}]+/gu, ' ')
    console.warn(
      `freshloader ${error.code}: ${line}${last?.skipped ? ` (${last.skipped} more like it)` : ''}`,
    )
  }
}
