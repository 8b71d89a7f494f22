import type { Internals } from '../../cache/internals.js'
import { isPlainObject, toList } from '../../collections.js'
import { closedError } from '../../errors.js'
import { EVERYTHING, idSubject } from '../../ids/subjects.js'
import { blame, overdue, settlesInTime } from '../../invalidation/rules.js'
import type { Widening } from '../../invalidation/sender.js'
import type { NoId } from '../../invalidation/targets.js'

/** Gathers what one mutation or event changed. The write has happened, so faults are reported, never thrown. */
export class Changed {
  private readonly exact = new Set<string>()
  private readonly widened = new Set<string>()
  /** The loaders that a rule has named, even with no ID. */
  readonly named = new Set<unknown>()

  constructor(
    private readonly internals: Internals,
    private readonly repeatAfter: number | undefined,
  ) {}

  /** A bad part is widened, and reported as coming from `what`. */
  add(given: unknown, noId: NoId, what: string): void {
    const { subjects, widened, error } = this.internals.targets.parseRule(given, noId)
    for (const subject of subjects) this.exact.add(subject)
    this.widen(widened)
    if (isPlainObject(given))
      for (const name of [...Object.keys(given), ...toList(given.$all)]) this.named.add(name)
    if (error) this.internals.observers.reportThrown(what, blame(what, error))
  }

  addKeys(loader: { readonly subject: string }, keys: readonly string[] | undefined): void {
    for (const key of keys ?? []) this.exact.add(idSubject(loader.subject, key))
  }

  /** Adds subjects that stand in for targets lost to a fault. */
  widen(subjects: Iterable<string>): void {
    for (const subject of subjects) this.widened.add(subject)
  }

  /** Runs a rule that adds to these changes. If it throws or is late, the namespace stands in. Never rejects. */
  async gather(what: string, rule: () => Promise<void>): Promise<void> {
    const { clock, observers } = this.internals
    const answered = rule().catch((thrown) => {
      this.widen([EVERYTHING])
      observers.reportThrown(what, thrown)
    })
    if (await settlesInTime(clock, answered, 'awaited')) return
    this.widen([EVERYTHING])
    observers.report(overdue(what, 'the whole namespace was invalidated'))
    // The rule may have been waiting for the write itself.
    void answered.then(() => this.send())
  }

  /** Sends what has been added since the last call. Exact targets never wait for widened ones. */
  send(): Widening {
    const { sender, shutdown, observers } = this.internals
    if (shutdown.isClosed) observers.report(closedError())
    const exact = sender.send([...this.exact], this.repeatAfter)
    const { sent, merged } = sender.widen(this.widened, this.repeatAfter)
    this.exact.clear()
    this.widened.clear()
    return { sent: Promise.all([exact, sent]), merged }
  }
}
