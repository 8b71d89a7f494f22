import type { BoundLoader } from '../definition/bound-loader.js'
import { plainKeys } from '../ids/spellings.js'
import { idSubject } from '../ids/subjects.js'
import type { Checkpoint, Guard } from '../invalidation/guard.js'
import type { Entry } from '../memory/entry.js'
import type { Known } from '../read/observer.js'
import type { Template } from '../values/template.js'
import { handled } from './tick.js'

const MAX_UNINDEXED = 4096

/**
 * What one request knows of one variant, so that it gets the same answer each time it asks. `invalidate` does not
 * know which request called it, so every memo forgets what this server invalidates.
 *
 * Indexing a memory hit costs about as much as finding it, and is seldom of use: until the loader's table changes,
 * memory gives the same answer again. So hits are only listed. They are indexed when a read misses, or when the
 * table has changed or served another memo in between.
 */
export class Memo {
  /** For what the request learns from now on. */
  checkpoint: Checkpoint
  private known: Map<string, Known> | undefined
  private hits: Entry[] = []
  private built: WeakMap<Template, unknown> | undefined
  /** Left on the table and on the listed entries, to tell a repeat from a new hit. */
  private mark: number

  constructor(
    private readonly loader: BoundLoader,
    private readonly guard: Guard,
    /** The inner request of a derived loader serves many IDs, which each build their own values. */
    private readonly leavesTemplates: boolean,
  ) {
    this.checkpoint = { position: guard.position, isLocal: true }
    this.mark = loader.table.newMark()
  }

  /** What the request knows of the key. It may leave out a hit that memory still has. */
  peek(key: string): Known | undefined {
    const isCurrent = this.checkpoint.position >= this.guard.localPosition
    if (!isCurrent || (this.loader.table.mark !== this.mark && this.hits.length > 0)) return this.get(key)
    return this.known && this.unlessInvalidated(key, this.known.get(key))
  }

  get(key: string): Known | undefined {
    return this.unlessInvalidated(key, this.all().get(key))
  }

  /** The request's own value of a Template, built once. Throws what a `decode` throws. */
  own(template: Template): unknown {
    if (this.leavesTemplates) return template
    this.built ??= new WeakMap()
    if (!this.built.has(template)) this.built.set(template, template.build())
    return this.built.get(template)
  }

  /** The same for a hit. A failure is a promise, so that the other IDs of a list are still answered. */
  build(template: Template): Known {
    try {
      return { value: this.own(template) }
    } catch (thrown) {
      return { promise: handled(Promise.reject(thrown)) }
    }
  }

  delete(key: string): void {
    this.built?.delete(this.all().get(key)?.cached?.value as Template)
    this.all().delete(key)
  }

  clear(): void {
    this.built = undefined
    this.all().clear()
  }

  /** Returns false for a repeat. */
  addHit(entry: Entry): boolean {
    if (entry.mark === this.mark) return false
    entry.mark = this.loader.table.mark = this.mark
    if (this.hits.push(entry) >= MAX_UNINDEXED) this.all()
    return true
  }

  /** Indexes the listed hits, and returns everything, also what has been invalidated. */
  all(): Map<string, Known> {
    const { checkpoint, guard } = this
    this.known ??= new Map()
    if (this.hits.length > 0) {
      for (const entry of this.hits)
        this.known.set(entry.key, { value: entry.value, cached: entry, checkpoint })
      this.hits = []
      this.mark = this.loader.table.newMark()
    }
    if (checkpoint.position < guard.localPosition)
      this.checkpoint = { position: guard.position, isLocal: true }
    return this.known
  }

  private unlessInvalidated(key: string, known: Known | undefined): Known | undefined {
    if (known === undefined || known.isForgotten) return undefined
    const checkpoint = known.checkpoint as Checkpoint
    if (checkpoint.position >= this.guard.localPosition) return known
    if (!this.guard.invalidatedSince(checkpoint, this.loader.subject, key, this.dependenciesOf(key, known)))
      return known
    this.known?.delete(key)
    return undefined
  }

  private dependenciesOf(key: string, { cached, batch }: Known): readonly string[] | 'unknown' {
    const { subject, shared, dependsOn, tags, derive } = this.loader
    if (shared && cached) return cached.dependencies
    // An ask that is on its way does not know them. Asking again costs little, because it joins the same read.
    if (dependsOn || tags || derive || (shared && batch?.isDone === false)) return 'unknown'
    return plainKeys(key).map((other) => idSubject(subject, other))
  }
}
