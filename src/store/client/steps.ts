// Some calls take longer than one round trip, and tell their deadline so here. The listener rides on the call's list of
// reads, or on its record, because that passes through any middleware in between.

/** A `step` starts the deadline again. After `answered`, the call only waits for a bounded time of its own. */
type Listener = (progress: 'step' | 'answered') => void

// In the global registry, because the store may come from the CommonJS build and the cache from the ES one.
const LISTENER = Symbol.for('freshloader.progress')

export function onProgress(call: object, listener: Listener): void {
  Reflect.defineProperty(call, LISTENER, { value: listener, configurable: true })
}

/** Nobody knows the size of a read beforehand, so a store may need many steps for one. */
export function noteStep(reads: object): void {
  Reflect.get(reads, LISTENER)?.('step')
}

/** An invalidation has reached the store, and now waits for the holders of permits. */
export function noteAnswered(record: object): void {
  Reflect.get(record, LISTENER)?.('answered')
}
