import { type Cache, createCache, type Duration, defineLoader } from 'freshloader'
import { postgresChanges } from 'freshloader/postgres'
import pg from 'pg'
import { connect } from '../contenders/contender.js'
import { patientStore } from './fresh.js'

// The table, loaders and server of the cases that measure what following a database costs.

export interface Config {
  /** Of Redis. */
  readonly port: number
  readonly databaseUrl: string
  readonly rows: number
  readonly follows: boolean
}

export interface Item {
  readonly id: number
  readonly owner_id: number
  readonly count: number
}

export interface Queryable {
  query(text: string, values?: unknown[]): Promise<{ rows: unknown[] }>
}

export const UPDATE_ONE = 'update items set count = count + 1 where id = $1'

export const tableOf = (rows: number): string => `
  create table items as select id, id / 10 as owner_id, 0 as count from generate_series(0, ${rows - 1}) id;
  alter table items add primary key (id);
  create index on items (owner_id);
  analyze items`

/** Connections stay open while the other contender has its rounds. */
export function poolAt(connectionString: string): pg.Pool {
  return new pg.Pool({ connectionString, idleTimeoutMillis: 0 })
}

export function loadersOn(db: Queryable, follows: boolean) {
  const by = (column: keyof Item) => ({
    fetch: async (ids: readonly number[]) =>
      (await db.query(`select * from items where ${column} = any($1)`, [ids])).rows as Item[],
    tables: follows ? { items: column } : undefined,
    ttl: '1h' as const,
  })
  return {
    item: defineLoader(by('id')),
    itemsByOwner: defineLoader({ ...by('owner_id'), groupBy: (item) => item.owner_id }),
  }
}

export interface Server {
  readonly cache: Cache<ReturnType<typeof loadersOn>>
  /** A request that reads one item. */
  request(id: number): Promise<Item | null>
  /** Throws the first error that the cache has reported, since its figures would then be those of an outage. */
  verify(): Promise<string>
}

/** A cache with push. Its deadlines are long, so that a slow moment counts as time and not as an outage. */
export async function startServer(
  db: Queryable,
  { port, follows }: Config,
  maxLag?: Duration,
): Promise<Server> {
  const faults: unknown[] = []
  const cache = createCache({
    ...patientStore(await connect({ port })),
    loaders: loadersOn(db, follows),
    catchUp: 'push',
    changes: follows ? postgresChanges(db, { maxLag, timeout: '1m' }) : undefined,
    onError: (error) => void faults.push(error),
  })
  await cache.sync()
  return {
    cache,
    request: async (id) => (await cache.forRequest()).item.get(id),
    async verify() {
      if (faults.length > 0) throw faults[0]
      return ''
    },
  }
}
