import { invalid, suggest } from '../../definition/check.js'
import { type FreshloaderError, quote } from '../../errors.js'
import type { FollowedTable } from '../source.js'
import type { Query } from './database.js'
import { FORMAT, FORMAT_PREFIX, recorderOf, SCHEMA, spellings, tableNamed, treeOf } from './names.js'

/** What the catalog says of one followed table. */
export interface TableState {
  /** Names its records. */
  readonly label: string | null
  /** Changes with whatever can alter its rows and fire no trigger: a rewrite, a partition, a column or the trigger itself. */
  readonly signature: string
  /** By column, as SQL. */
  readonly types: ReadonlyMap<string, string>
  readonly fault: FreshloaderError | undefined
  /** True if the migration would mend the fault. */
  readonly needsMigration: boolean
}

export interface Inspection {
  /** False if there is nothing to read records from. Every table then has a fault. */
  readonly isReadable: boolean
  readonly tables: ReadonlyMap<string, TableState>
}

interface Catalog {
  readonly isReplica: boolean
  readonly role: string
  readonly format: string | null
  readonly objects: number
  readonly mayUse: boolean | null
  readonly tables: readonly CatalogTable[]
}

interface CatalogTable {
  readonly kinds: string | null
  readonly label: string | null
  readonly recorded: string | null
  readonly isWatched: boolean | null
  readonly signature: string | null
  readonly columns: readonly (readonly [name: string, type: string])[] | null
}

// In `tgtype`, 29 is a row trigger after INSERT, UPDATE and DELETE, and 32 is one after TRUNCATE.
const INSPECT = `
SELECT json_build_object(
  'isReplica', pg_is_in_recovery(),
  'role', quote_ident(current_user),
  'mayUse', has_schema_privilege(own.oid, 'USAGE'),
  'format', (SELECT obj_description(oid, 'pg_class') FROM pg_class WHERE relname = 'records' AND relnamespace = own.oid),
  'objects', (SELECT count(*) FROM pg_class WHERE relname = 'state' AND relnamespace = own.oid)
    + (SELECT count(*) FROM pg_proc WHERE proname IN ('read', 'prune') AND pronamespace = own.oid),
  'tables', (
    SELECT json_agg(json_build_object(
      'kinds', members.kinds, 'label', recorder.label, 'recorded', recorder.columns, 'columns', fields.list,
      'isWatched', members.are_watched AND EXISTS (
        SELECT FROM pg_trigger WHERE tgrelid = target AND tgfoid = recorder.oid AND tgtype = 32 AND tgenabled = 'A'
      ),
      'signature', left(md5(members.text || fields.list::text), 12)
    ) ORDER BY place)
    FROM json_array_elements($1::text::json) WITH ORDINALITY wanted (spellings, place)
    CROSS JOIN LATERAL (SELECT ${tableNamed('spellings')}::oid AS target OFFSET 0) named
    LEFT JOIN LATERAL (${recorderOf('target')}
    ) recorder ON true
    CROSS JOIN LATERAL (
      SELECT json_agg(json_build_array(attname, format_type(atttypid, atttypmod), attnum) ORDER BY attnum) AS list
      FROM pg_attribute WHERE attrelid = target AND attnum > 0 AND NOT attisdropped AND attgenerated <> 'v'
    ) fields
    CROSS JOIN LATERAL (
      SELECT string_agg(DISTINCT relkind::text, '') AS kinds, bool_and(triggers.fires) AS are_watched,
        string_agg(concat_ws(' ', c.oid, relfilenode, relrowsecurity, triggers.text,
          (SELECT string_agg(xmin::text, ' ' ORDER BY inhseqno) FROM pg_inherits WHERE inhrelid = c.oid),
          (SELECT string_agg(xmin::text, ' ' ORDER BY oid) FROM pg_policy WHERE polrelid = c.oid)
        ), ',' ORDER BY c.oid) AS text
      FROM pg_class c CROSS JOIN LATERAL (
        SELECT coalesce(bool_or(tgtype = 29 AND tgenabled = 'A'), false) AS fires, string_agg(xmin::text, ' ' ORDER BY oid) AS text
        FROM pg_trigger WHERE tgrelid = c.oid AND tgfoid = recorder.oid
      ) triggers
      WHERE c.oid = ANY (ARRAY(${treeOf('target')}))
    ) members
  )
)::text AS value
FROM (SELECT (SELECT oid FROM pg_namespace WHERE nspname = '${SCHEMA}')) own (oid)`

const MIGRATE = 'Run the SQL of changesSql(loaders) as a migration, or start with "install: true".'
const PLACE = { path: 'changes' }

/** Reads the catalog. Throws INVALID_OPTION for what no migration of ours can mend, other than in one table. */
export async function inspect(query: Query, tables: readonly FollowedTable[]): Promise<Inspection> {
  const [text] = await query(INSPECT, [JSON.stringify(tables.map(({ name }) => spellings(name)))]).catch(
    (thrown) => {
      if (Object(thrown).code !== UNDEFINED_COLUMN) throw thrown
      throw invalid(PLACE, 'postgresChanges needs PostgreSQL 13 or later. Upgrade the database.')
    },
  )
  const catalog: Catalog = JSON.parse(text as string)
  refuseDatabase(catalog)
  const isReadable = catalog.format !== null && catalog.objects === 3
  const states = tables.map((table, at): [string, TableState] => {
    const found = catalog.tables[at] as CatalogTable
    const types = new Map(found.columns?.map(([name, type]) => [name, type]))
    const wrong = wrongName(table, found, [...types.keys()])
    const missing = wrong ? undefined : missingTrigger(table, found, isReadable)
    const problem = wrong ?? missing
    const fault = problem === undefined ? undefined : invalid(PLACE, problem)
    const signature = fault ? 'unfollowed' : (found.signature as string)
    return [
      table.name,
      { label: found.label, signature, types, fault, needsMigration: missing !== undefined },
    ]
  })
  return { isReadable, tables: new Map(states) }
}

const UNDEFINED_COLUMN = '42703'

function refuseDatabase({ isReplica, format, mayUse, role }: Catalog): void {
  if (isReplica) {
    throw invalid(
      PLACE,
      'The database is a replica, which sees commits late. Give postgresChanges a pool on the primary, and set ' +
        '"repeatAfter" if loaders read a replica.',
    )
  }
  if (format !== null && format !== `${FORMAT_PREFIX}${FORMAT}`)
    throw invalid(
      PLACE,
      `The database has ${quote(format)}, and this release knows format ${FORMAT}. Upgrade freshloader.`,
    )
  if (mayUse === false)
    throw invalid(
      PLACE,
      `This role may not read the changes. As their owner, run: GRANT USAGE ON SCHEMA ${SCHEMA} TO ${role}`,
    )
}

function wrongName(
  { name, columns }: FollowedTable,
  { kinds }: CatalogTable,
  known: string[],
): string | undefined {
  if (kinds === null) {
    return (
      `There is no table ${quote(name)}. In "tables", spell it as the catalog does, in the same case and without ` +
      'quotes, and add its schema if that is not on the search path.'
    )
  }
  if (kinds === 'v') return `${quote(name)} is a view. In "tables", name the tables behind it instead.`
  if (/[^rp]/.test(kinds)) {
    return (
      `${quote(name)} is a materialized view or a foreign table, or has such a part, so no trigger sees its changes. ` +
      'Take it out of "tables", and invalidate its loaders yourself.'
    )
  }
  const unknown = columns.find((column) => !known.includes(column))
  return (
    unknown &&
    `The table ${quote(name)} has no column ${quote(unknown)}. Correct "tables". ${suggest(unknown, known)}`
  )
}

function missingTrigger(
  { name, columns }: FollowedTable,
  found: CatalogTable,
  isReadable: boolean,
): string | undefined {
  if (!isReadable || !found.isWatched)
    return `The trigger that follows ${quote(name)} is missing or disabled. ${MIGRATE}`
  const recorded: string[] = JSON.parse(found.recorded ?? '[]')
  const unrecorded = columns.find((column) => !recorded.includes(column))
  return (
    unrecorded && `The trigger that follows ${quote(name)} does not record ${quote(unrecorded)}. ${MIGRATE}`
  )
}
