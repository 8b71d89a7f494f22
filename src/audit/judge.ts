import type { Item } from '../definition/variant.js'
import { FreshloaderError } from '../errors.js'
import { idSubject } from '../ids/subjects.js'
import type { Coherence } from '../invalidation/coherence.js'
import type { Checkpoint } from '../invalidation/guard.js'
import type { Sender } from '../invalidation/sender.js'
import type { Runtime } from '../runtime.js'
import type { Tree } from '../values/flatten.js'
import type { Auditable, Copy } from './auditable.js'
import { differences, fingerprint } from './compare.js'
import type { Waits } from './waits.js'

const CATCH_UPS_PER_GRACE = 5

/** An entry that differed from its source. It keeps fingerprints only, because values can be large. */
export interface Suspect extends Checkpoint {
  readonly name: string
  readonly item: Item
  readonly dependencies: readonly string[]
  readonly cached: string
  readonly fetched: string
}

/** A suspect that differed again after the grace time. */
interface Finding {
  readonly suspect: Suspect
  readonly error: FreshloaderError
  /** True if the source gave something else the second time. */
  readonly hasMoved: boolean
}

/**
 * Decides whether entries are stale. A difference alone proves nothing, because the write's invalidation may be on
 * its way. So it waits, looks again, and catches up. Whatever it cannot be sure of is skipped.
 */
export class Judge {
  private readonly suspects = new Map<string, Suspect>()
  private lastLook: Promise<unknown> = Promise.resolve()

  constructor(
    private readonly runtime: Runtime,
    private readonly coherence: Coherence,
    private readonly sender: Sender,
    private readonly waits: Waits,
  ) {}

  /** Compares entries with their source, and returns those that differ. Never rejects. */
  async screen(group: string, auditable: Auditable, sampled: readonly Item[]): Promise<Suspect[]> {
    const { position } = this.coherence.guard
    const items = sampled.filter(({ key }) => {
      const known = this.suspects.get(group + key)
      return !known || this.isInvalidated(auditable, known)
    })
    const suspects: Suspect[] = []
    let fresh = 0
    await this.look(auditable, items, (index, copies, tree) => {
      const item = items[index] as Item
      const fetched = fingerprint(tree)
      const copy = copies.find((one) => fingerprint(one.tree) !== fetched)
      if (!copy) return void fresh++
      const { dependencies } = copy
      const name = group + item.key
      const suspect = { name, item, position, dependencies, cached: fingerprint(copy.tree), fetched }
      this.suspects.set(name, suspect)
      suspects.push(suspect)
    })
    this.count(auditable, 'fresh', fresh)
    this.count(auditable, 'skipped', items.length - fresh - suspects.length)
    return suspects
  }

  /** Drops and reports the suspects that nobody invalidates within the grace time. Never rejects. */
  async decide(auditable: Auditable, suspects: readonly Suspect[]): Promise<void> {
    const findings = await this.lookAgain(auditable, await this.outlastGrace(auditable, suspects))
    const found = findings.map(({ suspect }) => suspect)
    // A value that has moved on may show a newer write, whose invalidation gets a grace time of its own.
    const left = findings.some(({ hasMoved }) => hasMoved) ? await this.outlastGrace(auditable, found) : found
    const isSure = left.length > 0 && (await this.catchUp())
    // Nothing is awaited between this check and the drop, so an entry that was sampled twice is reported once.
    const stale = findings.filter(
      ({ suspect }) => isSure && left.includes(suspect) && !this.isInvalidated(auditable, suspect),
    )
    await this.sender.send(stale.map(({ suspect }) => idSubject(auditable.subject, suspect.item.key)))

    for (const suspect of suspects)
      if (this.suspects.get(suspect.name) === suspect) this.suspects.delete(suspect.name)
    this.count(auditable, 'stale', stale.length)
    this.count(auditable, 'skipped', suspects.length - stale.length)
    for (const { error } of stale) this.runtime.observers.report(error)
  }

  /** The store must be in reach all along. After an outage, another server may still be retrying its invalidation. */
  private async outlastGrace(
    auditable: Auditable,
    suspects: readonly Suspect[],
  ): Promise<readonly Suspect[]> {
    let left = suspects
    for (let step = 0; step <= CATCH_UPS_PER_GRACE && left.length > 0; step++) {
      if (step > 0) await this.waits.sleep(this.runtime.settings.auditGrace / CATCH_UPS_PER_GRACE)
      left = (await this.catchUp()) ? left.filter((suspect) => !this.isInvalidated(auditable, suspect)) : []
    }
    return left
  }

  /** The entry may have expired or been replaced, and the first answer may have come from a lagging replica. */
  private async lookAgain(auditable: Auditable, suspects: readonly Suspect[]): Promise<Finding[]> {
    const findings: Finding[] = []
    const items = suspects.map(({ item }) => item)
    await this.look(auditable, items, (index, copies, tree) => {
      const suspect = suspects[index] as Suspect
      const fetched = fingerprint(tree)
      const copy = copies.find((one) => fingerprint(one.tree) === suspect.cached)
      if (!copy || fetched === suspect.cached) return
      findings.push({
        suspect,
        error: staleEntry(auditable, copy, tree),
        hasMoved: fetched !== suspect.fetched,
      })
    })
    return findings
  }

  /** Calls `compare` for each item that is cached and that the source answers. One look runs at a time. */
  private look(
    auditable: Auditable,
    items: readonly Item[],
    compare: (index: number, copies: readonly Copy[], fetched: Tree) => void,
  ): Promise<unknown> {
    if (items.length === 0) return Promise.resolve()
    const { observers, shutdown } = this.runtime
    const run = async (): Promise<void> => {
      // In an outage the source has enough to do.
      if (shutdown.isClosed || !this.coherence.isInStep) return
      const copies = await auditable.copies(items)
      const held = [...items.keys()].filter((index) => copies[index]?.length)
      if (held.length === 0) return
      const trees = await auditable.fetch(held.map((index) => items[index] as Item))
      for (const [nth, index] of held.entries()) {
        const tree = trees[nth]
        if (tree !== undefined) compare(index, copies[index] as Copy[], tree)
      }
    }
    this.lastLook = this.lastLook.then(run).catch((thrown) => {
      // A failure of the store has been reported already.
      if (Object(thrown).code !== 'STORE_FAILED')
        observers.reportThrown('The audit', thrown, auditable.loader)
    })
    return this.lastLook
  }

  private async catchUp(): Promise<boolean> {
    const { shutdown } = this.runtime
    return (
      !shutdown.isClosed &&
      (await this.coherence.log.catchUp()) &&
      (await this.coherence.follower?.check()) !== false &&
      this.coherence.isInStep &&
      !shutdown.isClosed
    )
  }

  private isInvalidated({ subject }: Auditable, suspect: Suspect): boolean {
    return this.coherence.guard.invalidatedSince(suspect, subject, suspect.item.key, suspect.dependencies)
  }

  private count({ loader }: Auditable, outcome: 'fresh' | 'stale' | 'skipped', count: number): void {
    if (count > 0) this.runtime.observers.emit({ type: 'audit', loader, outcome, count })
  }
}

function staleEntry({ loader }: Auditable, { tree, age, rowDepth }: Copy, fetched: Tree): FreshloaderError {
  const difference =
    tree === null
      ? 'says that its ID is missing, but the source has a value'
      : fetched === null
        ? 'has a value, but its ID is missing from the source'
        : `differs from the source at ${differences(tree, fetched, rowDepth).join(', ')}`
  const message =
    `An entry that was cached ${Math.round(age / 1000)} s ago ${difference}. No invalidation came, so the audit ` +
    'dropped it. Add each table that the loader reads to its "tables", or make the write that changed it invalidate ' +
    'it, or set "audit: false" on a loader whose values change by themselves.'
  return new FreshloaderError('STALE_ENTRY', message, { loader })
}
