import { createHash, randomUUID } from 'node:crypto'
import type { Auditable, Copy } from '../../audit/auditable.js'
import type { Internals } from '../../cache/internals.js'
import { NONE } from '../../collections.js'
import type { BoundLoader } from '../../definition/bound-loader.js'
import type { Variant } from '../../definition/variant.js'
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

interface Recording {
  readonly key: string
  readonly request: RequestState
  readonly reads: readonly ReadSet[]
  /** The reads of no operation that were made while the query ran. */
  readonly unattributed: ReadSet
  /** The guard's position and the time when it began. */
  readonly position: number
  readonly startedAt: number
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
    /** For a server that can send the text as it is. */
    private readonly keepsText: boolean,
  ) {
    this.table = internals.memory.table(SUBJECT, NAME)
    this.runs = new ResponseRuns(internals.clock)
  }

  /**
   * If this gives a promise, another request is running the query. Those that wait for it still take their answer only
   * from memory, so it is as fresh as any hit.
   */
  runToAwait(key: string, request: RequestState): Promise<void> | undefined {
    if (!this.runs.isRunning(key) || this.entryFor(key, request)) return undefined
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
  record(key: string, request: RequestState, reads: readonly ReadSet[]): Keep | undefined {
    const { clock, guard } = this.internals
    const end = this.runs.start(key, this.variantFor(key, request))
    if (!end) return undefined
    // Not from the request's start, or one that has waited through an invalidation could never keep its response.
    const start = { key, request, reads, position: guard.position, startedAt: clock.now() }
    const unattributed = this.unattributedReads.watch()
    return (outcome) => {
      const notCached =
        typeof outcome === 'string' ? outcome : this.keep({ ...start, unattributed: unattributed() }, outcome)
      end(notCached === undefined)
      return notCached
    }
  }

  private keep(
    { key, request, reads, unattributed, position, startedAt }: Recording,
    response: Response,
  ): string | undefined {
    const { clock, guard, memory, settings, shutdown } = this.internals
    const now = clock.now()
    let dependencies: readonly string[] = NONE
    let freshUntil = Math.min(now + this.ttl, startedAt + response.life)
    let asOf = now
    for (const set of [...reads, unattributed]) {
      const inputs = set.terms(now)
      if (inputs.reason) return set === unattributed ? 'other loaders' : inputs.reason
      const checkpoint = { position: Math.min(position, inputs.position) }
      if (shutdown.isClosed || guard.invalidatedSince(checkpoint, SUBJECT, key, inputs.dependencies))
        return 'invalidated'
      if (inputs.dependencies.length > 0)
        dependencies =
          dependencies === NONE ? inputs.dependencies : [...new Set(dependencies.concat(inputs.dependencies))]
      freshUntil = Math.min(freshUntil, inputs.freshUntil)
      asOf = Math.min(asOf, inputs.asOf)
    }
    const { maxValueBytes, maxDependencies } = settings.limits
    if (dependencies.length > maxDependencies) return 'too large'
    const json = jsonOf(response.data, 'output')
    if (json === undefined) return 'not JSON'
    const data = json.length > maxValueBytes ? undefined : new SharedJson(json, this.keepsText)
    if (!data || data.bytes > maxValueBytes) return 'too large'

    const isInScope = ({ loader, scope }: Variant): boolean =>
      !loader.scope ||
      scopeText(loader, () => scope) === scopeText(loader, () => loader.scope?.(request.context))
    const own = reads.flatMap((set) => variantsIn(set))
    // A resolver may have changed the context between the read and now.
    if (!own.every(isInScope)) return 'bad key'
    const variants = [...own, ...variantsIn(unattributed).filter(isInScope)]
    const read = variants.filter(({ loader }) => loader.scope)
    const scoped = [...new Set([...this.scopedUnder(key), ...read.map(({ loader }) => loader)])]
    const put = (
      variant: string,
      value: unknown,
      until: number,
      on: readonly string[],
      size: number,
    ): void => {
      const cached = {
        value,
        refreshAt: until,
        freshUntil: until,
        keepUntil: until,
        asOf,
        dependencies: on,
        missingIdTypes: 0,
      }
      memory.put({ table: this.table, partition: memory.guests(), key, variant }, cached, size, now)
    }
    if (scoped.length > 0) put(this.variant, scoped, now + this.ttl, NONE, 0)
    const variant = this.variantFor(key, request, scoped)
    const kept: Kept = {
      data,
      note: response.note,
      keptAt: now,
      isAuditable: variants.every(({ loader }) => loader.audit),
    }
    put(variant, kept, freshUntil, dependencies, data.bytes)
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
