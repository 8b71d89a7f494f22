import { selectionOf } from '../../cache/direct-operations.js'
import { internalsOf } from '../../cache/internals.js'
import type { Cache, EntryOptions } from '../../cache/types.js'
import { expecting, invalid, record } from '../../definition/check.js'
import type { Definitions, TypesOf } from '../../definition/loader-types.js'
import { messageOf, quote } from '../../errors.js'
import { sleep, steadyClock } from '../../time.js'
import type { Queryable } from './database.js'
import { SCHEMA, spellings, tableNamed, treeOf } from './names.js'

/** What is used of a pg `Pool`. */
interface Pool {
  connect(): Promise<Queryable & { release(isBroken?: boolean): void }>
}

type Samples<Defined extends Definitions> = {
  readonly [Name in keyof Defined]?: { id: TypesOf<Defined[Name]>['key'] } & EntryOptions<Defined, Name>
}

interface Relation {
  readonly oid: string
  /** As `tables` would have it. A partition goes by its root. */
  readonly name: string
  /** The statement that takes its exclusive lock, and changes nothing. */
  readonly lock: string
}

const POLL_MS = 2
const PLACE = { path: 'undeclaredTables' }

/** An extension's tables cannot be locked by an ordinary role, and are not the application's data. */
const UNDECLARED = `
SELECT c.oid::text,
  CASE WHEN pg_table_is_visible(root.oid) THEN '' ELSE n.nspname || '.' END || root.relname AS name,
  CASE WHEN c.relkind IN ('r', 'p') THEN format('LOCK TABLE ONLY %s IN ACCESS EXCLUSIVE MODE', c.oid::regclass)
    ELSE format('ALTER TABLE %s OWNER TO %s', c.oid::regclass, c.relowner::regrole) END AS lock
FROM pg_class c
JOIN pg_class root ON root.oid = coalesce(pg_partition_root(c.oid), c.oid)
JOIN pg_namespace n ON n.oid = root.relnamespace
WHERE c.relkind IN ('r', 'p', 'm', 'f') AND n.nspname !~ '^pg_' AND n.nspname NOT IN ('information_schema', '${SCHEMA}')
  AND has_schema_privilege(c.relnamespace, 'USAGE') AND has_any_column_privilege(c.oid, 'SELECT')
  AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')
  AND NOT EXISTS (
    SELECT FROM json_array_elements($1::text::json) spellings WHERE c.oid IN (${treeOf(tableNamed('spellings'))})
  )
ORDER BY c.oid`

/** Readers only: autovacuum and writers wait in other modes. */
const WAITED_FOR = `
SELECT relation::text AS oid FROM pg_locks
WHERE NOT granted AND mode IN ('AccessShareLock', 'RowShareLock') AND pg_backend_pid() = ANY (pg_blocking_pids(pid))`

const checkPool = expecting<Pool>(
  'a pg Pool with room for two connections',
  (pool) =>
    typeof Object(pool).connect === 'function' &&
    Object(pool).options?.max !== 1 &&
    !('escapeIdentifier' in Object(pool)),
)

/**
 * For test suites, and never for production: it locks tables against every other session. It fetches each loader's
 * sample, and resolves with the tables that were read but that neither the loader's `tables` nor those of a dependency
 * cover. Rejects with what a fetch throws, and with INVALID_OPTION if a table cannot be locked.
 */
export async function undeclaredTables<Defined extends Definitions>(
  cache: Cache<Defined>,
  pool: Pool,
  samples: NoInfer<Samples<Defined>>,
): Promise<{ loader: string; table: string }[]> {
  const { loaders, direct } = internalsOf(cache)
  checkPool(pool, { path: 'the second argument of undeclaredTables' })
  const found: { loader: string; table: string }[] = []
  for (const [name, sample] of Object.entries(record(samples, { path: 'the samples of undeclaredTables' }))) {
    const { id, ...variant } = record(sample, { loader: name, path: 'the sample' })
    const selection = selectionOf(loaders, name, [id], variant)
    const fetch = (): Promise<readonly string[]> => direct.dependenciesNow(selection)
    const dependencies = await fetch()
    const declared = [...loaders.values()]
      .filter((other) => other.name === name || dependencies.includes(other.subject))
      .flatMap(({ tables }) => tables.map(({ table }) => spellings(table)))
    for (const table of await tablesRead(pool, declared, fetch)) found.push({ loader: name, table })
  }
  return found
}

/** A fetch stops at the first locked table that it reads. So it is run again without that lock, until it gets through. */
async function tablesRead(
  pool: Pool,
  declared: readonly unknown[],
  fetch: () => Promise<unknown>,
): Promise<string[]> {
  const client = await pool.connect()
  let isClean = false
  try {
    let left = (await client.query(UNDECLARED, [JSON.stringify(declared)])).rows as Relation[]
    const names: string[] = []
    for (
      let name = await firstRead(client, left, fetch);
      name !== undefined;
      name = await firstRead(client, left, fetch)
    ) {
      names.push(name)
      left = left.filter((relation) => relation.name !== name)
    }
    isClean = true
    return names.sort()
  } finally {
    client.release(!isClean)
  }
}

async function firstRead(
  client: Queryable,
  relations: readonly Relation[],
  fetch: () => Promise<unknown>,
): Promise<string | undefined> {
  await client.query("BEGIN; SET LOCAL lock_timeout = '5s'")
  for (const { name, lock } of relations) {
    await client.query(lock).catch((cause) => {
      const fix = 'Use a role that owns the tables, and end other transactions first.'
      throw invalid(PLACE, `undeclaredTables could not lock ${quote(name)}: ${messageOf(cause)}. ${fix}`)
    })
  }
  let isFetching = true
  const fetched = fetch().finally(() => {
    isFetching = false
  })
  fetched.catch(() => {})
  let read: Relation | undefined
  while (isFetching && !read) {
    await sleep(steadyClock, POLL_MS)
    const waits = (await client.query(WAITED_FOR)).rows as Pick<Relation, 'oid'>[]
    read = relations.find(({ oid }) => waits.some((wait) => wait.oid === oid))
  }
  await client.query('ROLLBACK')
  await fetched
  return read?.name
}
