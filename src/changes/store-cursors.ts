import type { BoundLoader } from '../definition/bound-loader.js'
import { hashOf } from '../ids/keys.js'
import { loaderSubject } from '../ids/subjects.js'
import type { StoreClient } from '../store/client/client.js'

// docs/redis-format.md describes this entry. No loader's name starts with `$`.
const ENTRY = { loader: loaderSubject('$changes'), variant: '', id: 'delivered' }
const FORMAT = 1
const KEEP_MS = 30 * 86_400_000
/** Other releases and services of the namespace have cursors here too. One that is pushed out drops its loaders once. */
const MOST_CURSORS = 32
export const LEASE_MS = 1000

interface Listed {
  readonly loaders: readonly string[]
  readonly cursor: unknown
}

/** What the store said, and the way to answer. */
export interface Claim {
  /** True if another server is delivering. */
  readonly isBusy: boolean
  cursorOf(loader: BoundLoader): unknown
  /** Ends the lease. With a cursor, it also says that the loaders' changes are delivered up to there. */
  end(cursor?: unknown): Promise<unknown>
}

/**
 * Says up to where the changes of each loader have been invalidated in the store. It is an ordinary entry, so any store
 * can hold it, it is lost together with the entries that it describes, and its lease lets one server deliver for all.
 */
export class StoreCursors {
  /** A loader whose `tables` change gets a new name, because nobody has delivered what it reads now. */
  private readonly names: ReadonlyMap<BoundLoader, string>

  constructor(
    private readonly store: StoreClient,
    loaders: readonly BoundLoader[],
  ) {
    const nameOf = ({ name, tables }: BoundLoader): string => {
      const uses = tables.map(({ table, columns, id }) => JSON.stringify([table, [...columns].sort(), !id]))
      return hashOf(JSON.stringify([name, uses.sort()])).slice(0, 12)
    }
    this.names = new Map(loaders.map((loader) => [loader, nameOf(loader)]))
  }

  /** Rejects with STORE_FAILED, which has been reported. */
  async claim(): Promise<Claim> {
    const { store, names } = this
    const claim = { maxAge: 0, lease: LEASE_MS, hold: KEEP_MS }
    const [slot] = await store.read({ loader: ENTRY.loader, variant: ENTRY.variant, ids: [ENTRY.id], claim })
    const listed = parse(slot?.entry?.data)
    const fillFor = (cursor: unknown): string => {
      const loaders = [...names.values()]
      const others = listed
        .map((one) => ({ ...one, loaders: one.loaders.filter((name) => !loaders.includes(name)) }))
        .filter((one) => one.loaders.length > 0)
      return JSON.stringify({
        format: FORMAT,
        cursors: [{ loaders, cursor }, ...others].slice(0, MOST_CURSORS),
      })
    }
    return {
      isBusy: slot?.busy === true,
      cursorOf: (loader) =>
        listed.find(({ loaders }) => loaders.includes(names.get(loader) as string))?.cursor,
      async end(cursor) {
        if (slot?.ticket === undefined || (slot.busy && cursor === undefined)) return
        const terms = { freshFor: KEEP_MS, keepFor: KEEP_MS, dependencies: [], overwrite: false }
        const fill = cursor === undefined ? undefined : { ...terms, data: fillFor(cursor) }
        await store.write([{ ...ENTRY, ticket: slot.ticket, fill }])
      },
    }
  }
}

/** What cannot be read counts as no cursor, which drops more and never less. */
function parse(data: Buffer | undefined): Listed[] {
  try {
    const { format, cursors } = JSON.parse(String(data ?? '{}'))
    return format === FORMAT ? cursors.filter((one: Listed) => Array.isArray(one.loaders)) : []
  } catch {
    return []
  }
}
