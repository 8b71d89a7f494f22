import type { Events } from '../observe/events.js'
import type { Clock } from '../time.js'
import type { TargetParser } from './targets.js'

export type EventSource<Event> = AsyncIterable<Event>

export interface FollowOptions<Name extends string = string> {
  feeds?: readonly Name[]
}

export interface Following {
  stop(): Promise<void>
}

export interface FollowParts {
  readonly clock: Clock
  readonly events: Events
  readonly targets: TargetParser
  /** Resolves with whether the store has them. Never rejects, and works while the cache is closing. */
  invalidate(subjects: readonly string[]): Promise<boolean>
  /** Has the cache's `close` call `stop` and wait for it. Returns a function that takes that back. */
  onClose(stop: () => unknown): () => void
}

export function followEvents(
  _parts: FollowParts,
  _source: unknown,
  _rule: unknown,
  _options: unknown,
): Following {
  throw new Error('not implemented')
}
