import { createHash } from 'node:crypto'
import type { Coherence } from '../invalidation/coherence.js'
import type { Runtime } from '../runtime.js'
import type { StoreClient } from '../store/client/client.js'
import { backoffDelay, sleep, systemClock } from '../time.js'
import { uniqueName } from '../unique-name.js'

// These times pass on the system's clock. They are spent waiting for other processes, which no injected clock moves.
const ASK_EVERY_MS = 50
const ANSWER_EVERY_MS = 250
const LONGEST_PAUSE_MS = 5000
const PATIENCE_MS = 2000
const MARK_EVERY = 20
const MARK_MS = 30 * 86_400_000
/** Every server takes and frees the locks under this one name, which makes each a flag. */
const ANYONE = 'feed'

/** Whether events may have been missed before this server was listening. `unknown`: the feed has no record. */
export type Past = 'heard' | 'missed' | 'unknown'

/** One connection that is listening. */
export interface Listener {
  isCurrent(): boolean
  /** Resolves once the events up to now have been heard and their invalidations sent. */
  settle(): Promise<unknown>
}

/** Gives each feed that one cache follows its presence. */
export class Presences {
  private readonly names = new Set<string>()

  constructor(
    readonly runtime: Runtime,
    readonly store: StoreClient,
    readonly coherence: Coherence,
  ) {}

  /** False until the cache has first read the log, which it does before it caches anything. */
  get hasServed(): boolean {
    return this.store.cursor !== undefined
  }

  /** Feeds of one cache that look alike are numbered, so that one never answers for another. */
  of(description: readonly string[]): Presence {
    const hash = createHash('sha256').update(JSON.stringify(description)).digest('hex').slice(0, 24)
    let number = 1
    while (this.names.has(`$feed.${hash}.${number}`)) number++
    const name = `$feed.${hash}.${number}`
    this.names.add(name)
    return new Presence(this, name, () => this.names.delete(name))
  }
}

/**
 * Lets a server that starts to listen find out whether another has listened until now. A note that a listener leaves
 * would outlive its crash, so the newcomer asks, and only a live listener can answer. Three locks serve as flags:
 * `followed` says that the feed has had a listener, and `asked` and `answered` carry the exchange.
 */
export class Presence {
  private isMarked = false

  constructor(
    private readonly cache: Presences,
    private readonly name: string,
    private giveNameBack: (() => void) | undefined,
  ) {}

  /** Call it once the connection is listening. Without an answer in time, events count as missed. Never rejects. */
  async past(listener: Listener): Promise<Past> {
    const deadline = systemClock.now() + PATIENCE_MS
    let isAsking = false
    for (let failures = 0; listener.isCurrent() && systemClock.now() < deadline; ) {
      try {
        if (!isAsking) {
          if (!(await this.isRaised('followed'))) return 'unknown'
          if (!this.isShared) break
          // An answer from before this server was listening proves nothing.
          await this.lower('answered')
          isAsking = true
        } else if (await this.lower('answered')) return 'heard'
        // Each time, because another newcomer may have taken the answer.
        await this.raise('asked', PATIENCE_MS)
      } catch {
        failures++
      }
      await sleep(systemClock, backoffDelay(failures + 1, ASK_EVERY_MS, ANSWER_EVERY_MS))
    }
    return 'missed'
  }

  /** Call it once the past is made up for. Answers newcomers for as long as the listener lasts. Never rejects. */
  async attend(listener: Listener, round = 0, failures = 0): Promise<void> {
    if (!listener.isCurrent()) return
    let pause = ANSWER_EVERY_MS
    let failed = 0
    try {
      // Again and again, because the store may lose it.
      if (round % MARK_EVERY === 0 || failures > 0) {
        this.isMarked = true
        await this.raise('followed', MARK_MS)
      }
      if (round === 0 || (await this.answer(listener))) pause = ASK_EVERY_MS
    } catch {
      failed = failures + 1
      pause = backoffDelay(failed, ANSWER_EVERY_MS, LONGEST_PAUSE_MS)
    }
    if (this.isShared)
      systemClock.schedule(() => this.attend(listener, round + 1, failed), pause, 'background')
  }

  /** For a feed that has no more events, so that nothing can be missed from now on. */
  end(): void {
    if (this.isMarked) this.lower('followed').catch(() => {})
    this.leave()
  }

  leave(): void {
    this.giveNameBack?.()
    this.giveNameBack = undefined
  }

  /** Returns whether a newcomer had asked. */
  private async answer(listener: Listener): Promise<boolean> {
    if (!(await this.lower('asked'))) return false
    await listener.settle()
    const { coherence } = this.cache
    // An invalidation that is still being retried would be lost with this server.
    if ((await coherence.log.catchUp()) && coherence.isInStep && listener.isCurrent()) {
      await this.raise('answered', PATIENCE_MS)
    }
    return true
  }

  private get isShared(): boolean {
    return this.cache.runtime.settings.store !== undefined
  }

  private raise(flag: string, ttl: number, owner: string = ANYONE): Promise<boolean> {
    return this.cache.runtime.shutdown.track(this.cache.store.lock(`${this.name}.${flag}`, owner, ttl))
  }

  /** Returns whether it was raised. */
  private lower(flag: string, owner: string = ANYONE): Promise<boolean> {
    return this.cache.runtime.shutdown.track(this.cache.store.unlock(`${this.name}.${flag}`, owner))
  }

  /** A lock can only be looked at by trying to take it. */
  private async isRaised(flag: string): Promise<boolean> {
    const owner = uniqueName()
    if (!(await this.raise(flag, PATIENCE_MS, owner))) return true
    await this.lower(flag, owner)
    return false
  }
}
