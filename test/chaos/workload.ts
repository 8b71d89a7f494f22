import { setTimeout } from 'node:timers/promises'
import { type CacheOptions, createCache, defineLoader, type FetchInfo, type LoadersOf } from 'freshloader'
import type { Store } from 'freshloader/store'
import { buildSchema } from 'graphql'
import { cachingExecutor } from '../support/executor.js'
import { ROWS, type Row, type ServerConfig } from './protocol.js'
import type { Random } from './random.js'

// A row is a counter in a Redis of its own, which no fault touches, or else in PostgreSQL. Its value is its version.
const ITEMS = 600
const FEEDS = ROWS - ITEMS
export const GROUP_SIZE = 4
const LOADS_PER_REQUEST = 250

/** A committed write, with the subject that its invalidation names. */
export interface Change {
  rows: Row[]
  subject: string
  delivered: boolean
}

const SCHEMA = buildSchema('type Row { id: Int, version: Int } type Query { rows(first: Int): [Row] }')

export class SourceDown extends Error {}

export interface Database {
  /** In the order of the IDs. */
  versions(ids: readonly number[]): Promise<number[]>
  /** Returns the new version. Absent in the PostgreSQL mode, where servers only read. */
  raise?(id: number): Promise<number>
  changes?: CacheOptions['changes']
}

/** With `follows`, they name their table, and nothing else says what they depend on. */
export function loadersOf(select: (ids: readonly number[]) => Promise<Row[]>, follows: boolean) {
  const by = (column: string) => (follows ? { tables: { counters: column } } : {})
  const item = defineLoader({
    fetch: (ids: readonly number[], _: FetchInfo<{ language?: number }>) => select(ids),
    ttl: '1m',
    ...by('id'),
  })
  return {
    item,
    pair: defineLoader({
      uses: { item },
      derive: (id: number, { loaders }) =>
        Promise.all([id, id + 1].map((one) => loaders.item.get(one, { language: 0 }))),
    }),
    group: defineLoader({
      fetch: (ids: readonly number[]) =>
        select(ids.flatMap((id) => Array.from({ length: GROUP_SIZE }, (_, at) => id * GROUP_SIZE + at))),
      groupBy: (row) => Math.floor(row.id / GROUP_SIZE),
      dependsOn: follows ? undefined : (rows) => ({ item: rows.map((row) => row.id) }),
      ttl: '3s',
      staleIfError: { window: '1m', slowAfter: 15 },
      ...by('group_id'),
    }),
    feed: defineLoader({
      fetch: select,
      ttl: '1m',
      refresh: { after: '2s', keepWarmFor: '5s' },
      ...by('id'),
    }),
  }
}

/** The loaders of one server, with the requests and writes that it makes. */
export function workload(config: ServerConfig, store: Store, database: Database, random: Random) {
  const select = async (ids: readonly number[]): Promise<Row[]> => {
    const versions = await database.versions(ids)
    // After the rows are read, so that writes overtake the fetch.
    if (random.chance(0.2)) await setTimeout(random.below(30))
    if (random.chance(0.01)) throw new SourceDown()
    return ids.map((id, index) => ({ id, version: versions[index] }))
  }
  const commit = async (id: number): Promise<Row> => ({ id, version: await database.raise(id) })

  const cache = createCache({
    namespace: 'chaos',
    store,
    changes: database.changes,
    catchUp: config.catchUp,
    maxStaleness: config.maxStaleness,
    outageStaleness: config.outageStaleness,
    memory: { maxEntries: 2000 },
    limits: { maxUndelivered: 20 },
    onError: () => {},
    loaders: loadersOf(select, database.changes !== undefined),
  })

  const skewed = (count: number): number => Math.floor(count * random.fraction() ** 2)

  function load(loaders: LoadersOf<typeof cache>): Row | Row[] | null | Promise<Row | Row[] | null> {
    const kind = random.fraction()
    if (kind < 0.15) return loaders.group.get(skewed(ITEMS / GROUP_SIZE))
    if (kind < 0.3) return loaders.feed.load(ITEMS + skewed(FEEDS))
    if (kind > 0.9) return loaders.pair.get(skewed(ITEMS - 1))
    // A few variants are never asked for again, as if a client made them up.
    return loaders.item.get(skewed(ITEMS), { language: random.below(kind < 0.3005 ? 1e9 : 2) })
  }

  async function write(): Promise<Change> {
    const kind = random.fraction()
    if (kind < 0.004) {
      const rows = await Promise.all([0, 1, 2, 3].map(() => commit(skewed(ITEMS))))
      if (kind < 0.001) return { rows, subject: '*', ...(await cache.clear()) }
      return { rows, subject: 'item', ...(await cache.invalidateAll('item')) }
    }
    const [loader, id] = random.chance(0.8)
      ? (['item', skewed(ITEMS)] as const)
      : (['feed', ITEMS + skewed(FEEDS)] as const)
    const subject = `${loader}:${id}`
    if (kind < 0.6)
      return { rows: [await commit(id)], subject, ...(await cache.invalidate({ [loader]: id })) }
    const options = loader === 'item' ? { args: { language: 0 } } : {}
    const { value, delivered } = await (kind < 0.9
      ? cache.writeThrough(loader, id, () => commit(id), options)
      : cache.refresh(loader, id, options))
    return { rows: [value as Row], subject, delivered }
  }

  const execute = cachingExecutor(cache, SCHEMA)
  // One for all requests, because another function would be another response.
  const rows = async ({ first }, { loaders }) =>
    (await Promise.all([loaders.item.get(first, { language: 0 }), loaders.pair.get(first + 1)])).flat()
  async function respond(first: number): Promise<Row[]> {
    const { data, errors } = await execute(`{ rows(first: ${first}) { id version } }`, { rows })
    if (errors) throw errors[0].originalError
    return data.rows
  }

  return {
    cache,
    respond,
    pickPage: () => skewed(40),
    write,
    open: () => cache.forRequest(undefined, { read: random.chance(0.05) ? 'skip-memory' : 'cache-first' }),
    read: (loaders: LoadersOf<typeof cache>) =>
      Promise.allSettled(Array.from({ length: LOADS_PER_REQUEST }, () => load(loaders))),
    reread: (loaders: LoadersOf<typeof cache>, id: number) =>
      id < ITEMS ? loaders.item.load(id, { language: 0 }) : loaders.feed.load(id),
  }
}
