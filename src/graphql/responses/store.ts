import { createHash, randomUUID } from 'node:crypto'
import type { Auditable, Copy } from '../../audit/auditable.js'
import type { Internals } from '../../cache/internals.js'
import { NONE } from '../../collections.js'
import type { BoundLoader } from '../../definition/bound-loader.js'
import type { Variant } from '../../definition/variant.js'
import type { Terms } from '../../fill/sourced.js'
import { canonical } from '../../ids/keys.js'
import { loaderSubject } from '../../ids/subjects.js'
import type { Entry, Table } from '../../memory/entry.js'
import type { RequestState } from '../../read/request-state.js'
import type { ReadSet } from '../../request/read-set.js'
import { ClassRegistry } from '../../values/classes.js'
import { flatten, type Tree } from '../../values/flatten.js'
import { jsonOf } from './json.js'
import { ResponseRuns } from './runs.js'
import { SharedJson } from './shared-json.js'
import type { UnattributedReads } from './unattributed-reads.js'

/** No loader's name starts with `$`. */
const NAME = '$responses'
const SUBJECT = loaderSubject(NAME)

interface Kept {
  readonly data: SharedJson
  /** What the server needs to answer with it, such as a cache policy. */
  readonly note: unknown
  readonly isAuditable: boolean
  readonly keptAt: number
}

interface Response {
  readonly data: unknown
  readonly note: unknown
  /** The most milliseconds that its cache hints allow. */
  readonly life: number
}

/** Takes a query's response, or the reason why it must not be cached. Returns why it was not kept, if it was not. */
type Keep = (outcome: Response | string) => string | undefined

/**
 * The responses of one schema and plugin, in memory. A response is an entry whose dependencies are its reads, so
 * every invalidation reaches it. If it read scoped loaders, the entry under its key only names them, and each
 * combination of their scopes has a variant of its own.
 */
export class ResponseStore {
  private readonly table: Table
  private readonly variant = randomUUID()
  readonly runs: ResponseRuns

  constructor(
    private readonly internals: Internals,
    private readonly unattributedReads: UnattributedReads,
    private readonly ttl: number,
    private readonly server: { readonly keepsText: boolean },
  ) {
    this.table = internals.memory.table(SUBJECT, NAME)
    this.runs = new ResponseRuns(internals.clock)
  }

  /**
   * If this gives a promise, another request is running the query. Those that wait for it still take their answer only
   * from memory, so it is as fresh as any hit.
   */
  runToAwait(key: string, request: RequestState): Promise<void> | undefined {
    if (this.entryFor(key, request)) return undefined
    const ended = this.runs.endOf(key, this.variantFor(key, request))
    if (ended) this.internals.observers.emit({ type: 'join', loader: NAME, count: 1 })
    return ended
  }

  /** `runAgain` gives the audit the data that the query has now. */
  find(key: string, request: RequestState, runAgain: (note: unknown) => Promise<unknown>): Kept | undefined {
    const { audit, observers } = this.internals
    const entry = this.entryFor(key, request)
    observers.emit({ type: entry ? 'hit' : 'miss', loader: NAME, level: 'memory', count: 1 })
    if (!entry) return undefined
    const { variant } = entry
    entry.use()
    if (variant !== this.variant) this.table.find(key, this.variant)?.use()
    this.runs.noteHit()
    const kept = entry.value as Kept
    if (kept.isAuditable && audit.picks())
      audit.add(variant, { id: () => runAgain(kept.note), key }, () => this.auditable(variant))
    return kept
  }

  /** For a query that has missed, and is about to run. Gives nothing if its response is not worth keeping. */
  record(key: string, request: RequestState, own: readonly ReadSet[]): Keep | undefined {
    const { clock, guard } = this.internals
    const end = this.runs.start(key, this.variantFor(key, request))
    if (!end) return undefined
    const startedAt = clock.now()
    const { position } = guard
    const watched = this.unattributedReads.watch()
    const keep = ({ data, note, life }: Response): string | undefined => {
      const others = watched()
      const terms = this.termsOf(key, own, others, position, startedAt + life)
      if (typeof terms === 'string') return terms
      const isInScope = ({ loader, scope }: Variant): boolean =>
        !loader.scope ||
        scopeText(loader, () => scope) === scopeText(loader, () => loader.scope?.(request.context))
      const variants = own.flatMap(variantsIn)
      // A resolver may have changed the context between the read and now.
      if (!variants.every(isInScope)) return 'bad key'
      const loaders = variants.concat(variantsIn(others).filter(isInScope)).map(({ loader }) => loader)
      return this.keep(key, request, data, note, loaders, terms)
    }
    return (outcome) => {
      const notCached = typeof outcome === 'string' ? outcome : keep(outcome)
      end(notCached === undefined)
      return notCached
    }
  }

  /** What the response takes over from its reads, or why it cannot be kept. `position` is the guard's at its start. */
  private termsOf(
    key: string,
    own: readonly ReadSet[],
    others: ReadSet,
    position: number,
    until: number,
  ): Terms | string {
    const { clock, guard, settings, shutdown } = this.internals
    const now = clock.now()
    const dependencies = new Set<string>()
    let freshUntil = Math.min(now + this.ttl, until)
    let asOf = now
    for (const set of [...own, others]) {
      const terms = set.terms(now)
      if (terms.reason) return set === others ? 'other loaders' : terms.reason
      const checkpoint = { position: Math.min(position, terms.position) }
      if (shutdown.isClosed || guard.invalidatedSince(checkpoint, SUBJECT, key, terms.dependencies))
        return 'invalidated'
      for (const subject of terms.dependencies) dependencies.add(subject)
      freshUntil = Math.min(freshUntil, terms.freshUntil)
      asOf = Math.min(asOf, terms.asOf)
    }
    if (dependencies.size > settings.limits.maxDependencies) return 'too large'
    return { cacheable: true, dependencies: [...dependencies], freshUntil, asOf }
  }

  private keep(
    key: string,
    request: RequestState,
    given: unknown,
    note: unknown,
    read: readonly BoundLoader[],
    terms: Terms,
  ): string | undefined {
    const { clock, memory, settings } = this.internals
    const { maxValueBytes } = settings.limits
    const json = jsonOf(given, 'output')
    if (json === undefined) return 'not JSON'
    const data = json.length > maxValueBytes ? undefined : new SharedJson(json, this.server.keepsText)
    if (!data || data.bytes > maxValueBytes) return 'too large'

    const now = clock.now()
    const put = (
      variant: string,
      value: unknown,
      { freshUntil, dependencies, asOf }: Terms,
      bytes: number,
    ): void => {
      const lifetimes = { refreshAt: freshUntil, freshUntil, keepUntil: freshUntil, asOf }
      const cached = { value, ...lifetimes, dependencies, missingIdTypes: 0 }
      memory.put({ table: this.table, partition: memory.guests(), key, variant }, cached, bytes, now)
    }
    const scoped = [...new Set([...this.scopedUnder(key), ...read.filter(({ scope }) => scope)])]
    if (scoped.length > 0)
      put(this.variant, scoped, { ...terms, freshUntil: now + this.ttl, dependencies: NONE }, 0)
    const variant = this.variantFor(key, request, scoped)
    const kept: Kept = { data, note, keptAt: now, isAuditable: read.every(({ audit }) => audit) }
    put(variant, kept, terms, data.bytes)
    return this.table.find(key, variant) ? undefined : 'no room'
  }

  private entryFor(key: string, request: RequestState): Entry | undefined {
    const entry = this.table.fresh(key, this.variantFor(key, request), this.internals.clock.now())
    return entry && request.canUse(entry) ? entry : undefined
  }

  private scopedUnder(key: string): readonly BoundLoader[] {
    const value = this.table.find(key, this.variant)?.value
    return Array.isArray(value) ? value : NONE
  }

  private variantFor(key: string, { context }: RequestState, scoped = this.scopedUnder(key)): string {
    if (scoped.length === 0) return this.variant
    const scopes = scoped.map(
      (loader) => `${loader.subject} ${scopeText(loader, () => loader.scope?.(context))}`,
    )
    return createHash('sha256')
      .update([this.variant, ...scopes].join('\n'))
      .digest('base64url')
  }

  private auditable(variant: string): Auditable {
    const { clock } = this.internals
    const treeOf = (data: unknown): Tree => flatten(data, new ClassRegistry(), NAME)
    const copyOf = ({ value, dependencies }: Entry): Copy => ({
      tree: treeOf((value as Kept).data.tree),
      dependencies,
      age: clock.now() - (value as Kept).keptAt,
    })
    return {
      loader: NAME,
      subject: SUBJECT,
      maxBatchSize: 10,
      copies: async (items) =>
        items.map(({ key }) =>
          [this.table.fresh(key, variant, clock.now()) ?? []]
            .flat()
            .filter((entry) => !Array.isArray(entry.value))
            .map(copyOf),
        ),
      fetch: (items) =>
        Promise.all(
          items.map(({ id }) =>
            (id as () => Promise<unknown>)().then((data) => (data ? treeOf(data) : undefined)),
          ),
        ),
    }
  }
}

function variantsIn({ reads }: ReadSet): Variant[] {
  return [...new Set(reads.map(({ variant }) => variant))]
}

/** A scope that fails is no scope that a read could have had, so all of them can share one text. */
function scopeText(loader: BoundLoader, scope: () => unknown): string {
  try {
    return canonical(scope(), 'scope', loader.name)
  } catch {
    return ''
  }
}
