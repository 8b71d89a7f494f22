import type { FollowedTable } from '../source.js'
import { PRUNE, READ, RECORDER, TABLES } from './functions.js'
import { FORMAT, FORMAT_PREFIX, recorderOf, SCHEMA, spellings, tableNamed, treeOf } from './names.js'

/** Writers queue behind a statement that waits for a lock, so it gives up early. */
export const LOCK_TIMEOUT_MS = 2000
/** Of the advisory lock that lets one migration run at a time. It spells "freshldr". */
const LOCK = '7381977149413876850'

/** One statement, so that it is atomic and any client can send it. It leaves the caller's `lock_timeout` as it was. */
function statement(declarations: string, body: string): string {
  return `DO $freshloader$
DECLARE
  timeout_before text := current_setting('lock_timeout');${declarations}
BEGIN
  PERFORM pg_advisory_xact_lock(${LOCK});
  PERFORM set_config('lock_timeout', '${LOCK_TIMEOUT_MS}', true);${body}
  PERFORM set_config('lock_timeout', timeout_before, true);
END $freshloader$;
`
}

/** Dropping the functions drops their triggers. */
export const REMOVAL = statement('', `\n  DROP SCHEMA IF EXISTS ${SCHEMA} CASCADE;`)

/** What all tables share. The schema is the only gate, so nobody keeps a right that default privileges have given. */
const SHARED = `
  IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = '${SCHEMA}') THEN
    CREATE SCHEMA ${SCHEMA};
    FOR item IN
      SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS name
      FROM pg_namespace, aclexplode(nspacl) WHERE nspname = '${SCHEMA}' AND grantee <> nspowner
    LOOP
      EXECUTE format('REVOKE ALL ON SCHEMA ${SCHEMA} FROM %s', item.name);
    END LOOP;
  END IF;
  stored := obj_description(to_regclass('${SCHEMA}.records'), 'pg_class');
  IF stored <> '${FORMAT_PREFIX}${FORMAT}' THEN
    RAISE 'The database has %, and this release knows format ${FORMAT}. Upgrade freshloader.', stored;
  ELSIF stored IS NULL OR to_regclass('${SCHEMA}.state') IS NULL THEN
    DROP TABLE IF EXISTS ${SCHEMA}.records, ${SCHEMA}.state;${TABLES}
    COMMENT ON TABLE ${SCHEMA}.records IS '${FORMAT_PREFIX}${FORMAT}';
  END IF;
  IF to_regproc('${SCHEMA}.read') IS NULL OR to_regproc('${SCHEMA}.prune') IS NULL THEN${READ}${PRUNE}
    GRANT EXECUTE ON FUNCTION ${SCHEMA}.read, ${SCHEMA}.prune TO PUBLIC;
  END IF;`

/** A writer's settings decide how these types are printed, so a function that records one of them has its own. */
const PRINTED_ALIKE = `'{int2,int4,int8,numeric,text,varchar,bpchar,uuid,bool}'::regtype[]`
const PRINT_SETTINGS = 'SET DateStyle = ISO SET IntervalStyle = postgres SET extra_float_digits = 3'

const EACH_TABLE = `
  FOR wanted IN SELECT * FROM json_array_elements(tables) LOOP
    target := ${tableNamed("wanted -> 'spellings'")};
    IF NOT EXISTS (SELECT FROM pg_class WHERE oid = target AND relkind IN ('r', 'p')) THEN
      RAISE 'There is no table %. In "tables", spell it as the catalog does, and for a view, name the tables behind it.', wanted -> 'name';
    END IF;
    FOR item IN
      SELECT name FROM json_array_elements_text(wanted -> 'columns') name
      WHERE NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = target AND attname = name AND attnum > 0)
    LOOP
      RAISE 'The table % has no column "%". Correct "tables".', wanted -> 'name', item.name;
    END LOOP;

    SELECT * INTO recorder FROM (${recorderOf('target')}
    ) own;
    label := coalesce(recorder.label, 'freshloader_' || left(md5(gen_random_uuid()::text), 12));
    -- The columns that other releases and services follow stay.
    SELECT coalesce(json_agg(attname ORDER BY attnum), '[]')::text AS names, count(*) AS count,
      string_agg(format('OLD.%I', attname), ', ' ORDER BY attnum) AS before,
      string_agg(format('NEW.%I', attname), ', ' ORDER BY attnum) AS after,
      bool_or(atttypid <> ALL (${PRINTED_ALIKE})) AS needs_settings
    INTO keys FROM pg_attribute WHERE attrelid = target AND attnum > 0 AND attname::text IN (
      SELECT json_array_elements_text(wanted -> 'columns') UNION SELECT json_array_elements_text(recorder.columns::json)
    );
    EXECUTE format('CREATE OR REPLACE FUNCTION ${SCHEMA}.%I() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER %s AS %L',
      label, CASE WHEN keys.needs_settings THEN '${PRINT_SETTINGS}' END,
      format($recorder$${RECORDER}$recorder$, label, keys.count = 0, keys.names, keys.before, keys.after));
    EXECUTE format('COMMENT ON FUNCTION ${SCHEMA}.%I IS %L', label, keys.names);
    EXECUTE format('REVOKE ALL ON FUNCTION ${SCHEMA}.%I FROM PUBLIC', label);
    -- The owner needs this in order to add a partition.
    EXECUTE format('GRANT EXECUTE ON FUNCTION ${SCHEMA}.%I TO %s', label, (SELECT relowner::regrole FROM pg_class WHERE oid = target));

    -- Partitions get their row trigger from PostgreSQL. The children of plain inheritance do not.
    FOR item IN
      SELECT target AS member, label AS name, 'INSERT OR UPDATE OR DELETE' AS events, 'ROW' AS level
      UNION ALL SELECT target, label || '_truncate', 'TRUNCATE', 'STATEMENT'
      UNION ALL SELECT oid::regclass, label || '_child', 'INSERT OR UPDATE OR DELETE', 'ROW'
      FROM pg_class WHERE oid <> target AND NOT relispartition AND oid IN (${treeOf('target')})
    LOOP
      CONTINUE WHEN EXISTS (SELECT FROM pg_trigger WHERE tgrelid = item.member AND tgname = item.name);
      EXECUTE format('CREATE TRIGGER %I AFTER %s ON %s FOR EACH %s EXECUTE FUNCTION ${SCHEMA}.%I()',
        item.name, item.events, item.member, item.level, label);
    END LOOP;
    -- Otherwise it would not fire for logical replication.
    FOR item IN
      SELECT tgrelid::regclass AS member, tgname AS name FROM pg_trigger
      WHERE tgfoid = to_regproc('${SCHEMA}.' || label) AND tgenabled <> 'A'
    LOOP
      EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER %I', item.member, item.name);
    END LOOP;
  END LOOP;`

/** Installs what is missing for these tables, and changes nothing else. It can be run again. */
export function migration(tables: readonly FollowedTable[]): string {
  const lines = tables.map(({ name, columns }) =>
    JSON.stringify({ name, columns, spellings: spellings(name) }),
  )
  // Without a dollar sign, no name can end a quote.
  const json = `[\n    ${lines.join(',\n    ')}\n  ]`.replaceAll('$', '\\u0024')
  const declarations = `
  tables json := $tables$${json}$tables$;
  wanted json;
  target regclass;
  stored text;
  label text;
  recorder record;
  keys record;
  item record;`
  return statement(declarations, SHARED + EACH_TABLE)
}
