import { MOST_ROWS, SCHEMA } from './names.js'

/** More records than this in one check, and every table counts as changed. It bounds the time of a check. */
const MOST_SCANNED = 50_000
const PRUNED_AT_ONCE = 10_000
/** A longer ID cannot be cached, but one of the row's other columns may be. */
const LONGEST_KEYS = 8192

/** The plans are fixed because the table is often nearly empty when they are made, and large when they run. */
const PROTECTED = `SECURITY DEFINER SET search_path = pg_catalog, pg_temp
      SET enable_seqscan = off SET jit = off SET plan_cache_mode = force_generic_plan`

/** Differs after a restart, a failover, a restore and in a copy, which are the ways in which transaction IDs can repeat. */
const ORIGIN = `extract(epoch FROM pg_postmaster_start_time()) || ' ' || pg_relation_filepath('${SCHEMA}.records')`

/**
 * Unlogged, which spares writers the WAL and keeps both tables out of publications. A crash empties them, and the
 * missing state then tells every reader that records were lost.
 */
export const TABLES = `
    CREATE UNLOGGED TABLE ${SCHEMA}.records (xid xid8 NOT NULL, label text NOT NULL, keys text[]);
    CREATE INDEX ON ${SCHEMA}.records (xid);
    CREATE UNLOGGED TABLE ${SCHEMA}.state (
      one boolean PRIMARY KEY, origin text NOT NULL, token text NOT NULL,
      marked pg_snapshot NOT NULL, marked_at timestamptz NOT NULL, pruned pg_snapshot, newest_pruned xid8
    );`

/**
 * A reader's cursor is a snapshot, and it gets the records of the transactions that were running then, or had not
 * begun. A serial number would skip a late commit, and the oldest running ID would wait behind a long transaction.
 * The function is STABLE, so all of it sees the snapshot that it returns.
 */
export const READ = `
    CREATE OR REPLACE FUNCTION ${SCHEMA}.read(token text, since text, labels text) RETURNS text
      LANGUAGE plpgsql STABLE ${PROTECTED} AS $read$
    DECLARE
      latest pg_snapshot := pg_current_snapshot();
      earlier pg_snapshot := since;
      state ${SCHEMA}.state;
      ended xid8[];
      records json;
    BEGIN
      IF pg_current_xact_id_if_assigned() IS NOT NULL THEN
        RAISE 'it ran inside a transaction that has written. Give postgresChanges a pool, not a client';
      END IF;
      SELECT * INTO state FROM ${SCHEMA}.state WHERE origin = ${ORIGIN};
      IF state.token = token AND latest::text = since THEN
        records := '[]';
      ELSIF state.token = token AND pg_snapshot_xmax(earlier) <= pg_snapshot_xmax(latest) THEN
        ended := ARRAY(SELECT xid FROM pg_snapshot_xip(earlier) xid WHERE pg_visible_in_snapshot(xid, latest));
        IF state.newest_pruned IS NULL OR (state.newest_pruned < pg_snapshot_xmax(earlier) AND NOT EXISTS (
          SELECT FROM unnest(ended) xid WHERE xid <= state.newest_pruned AND pg_visible_in_snapshot(xid, state.pruned)
        )) THEN
          SELECT coalesce(json_agg(json_build_array(label, keys)), '[]') INTO records FROM (
            SELECT label, CASE WHEN count(*) <= ${MOST_ROWS} THEN json_agg(keys) END AS keys, sum(count(*)) OVER () AS total
            FROM (
              SELECT label, keys FROM ${SCHEMA}.records
              WHERE (xid >= pg_snapshot_xmax(earlier) AND xid < pg_snapshot_xmax(latest) OR xid = ANY (ended))
                AND label = ANY (string_to_array(labels, ' '))
              LIMIT ${MOST_SCANNED}
            ) scanned GROUP BY label
          ) grouped HAVING coalesce(max(total), 0) < ${MOST_SCANNED};
        END IF;
      END IF;
      RETURN json_build_object('token', state.token, 'snapshot', latest::text, 'records', records);
    END $read$;`

/**
 * Marks the present, and once that mark is old enough, deletes what had been committed by then. A record's own time
 * would not do, because a long transaction can commit it much later. Returns whether there is more to delete.
 */
export const PRUNE = `
    CREATE OR REPLACE FUNCTION ${SCHEMA}.prune(keep_ms float8) RETURNS boolean
      LANGUAGE plpgsql ${PROTECTED} AS $prune$
    DECLARE
      here text := ${ORIGIN};
      due ${SCHEMA}.state;
      deleted int;
      newest xid8;
    BEGIN
      IF NOT EXISTS (SELECT FROM ${SCHEMA}.state WHERE origin = here) THEN
        INSERT INTO ${SCHEMA}.state AS state VALUES (true, here, gen_random_uuid(), pg_current_snapshot(), clock_timestamp())
        ON CONFLICT (one) DO UPDATE SET origin = here, token = excluded.token, marked = excluded.marked,
          marked_at = excluded.marked_at, pruned = NULL, newest_pruned = NULL WHERE state.origin <> here;
        DELETE FROM ${SCHEMA}.records WHERE xid >= pg_snapshot_xmax(pg_current_snapshot());
        -- A prepared transaction outlives a crash, and its records do not.
        INSERT INTO ${SCHEMA}.records SELECT xid, '*' FROM pg_snapshot_xip(pg_current_snapshot()) xid
        WHERE EXISTS (SELECT FROM pg_prepared_xacts);
        RETURN false;
      END IF;
      SELECT * INTO due FROM ${SCHEMA}.state
      WHERE marked_at <= clock_timestamp() - keep_ms * interval '1 ms' FOR UPDATE SKIP LOCKED;
      IF NOT FOUND THEN RETURN false; END IF;
      WITH gone AS (
        DELETE FROM ${SCHEMA}.records WHERE ctid = ANY (ARRAY(
          SELECT ctid FROM ${SCHEMA}.records
          WHERE xid < pg_snapshot_xmax(due.marked) AND pg_visible_in_snapshot(xid, due.marked) LIMIT ${PRUNED_AT_ONCE}
        )) RETURNING xid
      ) SELECT count(*), (SELECT xid FROM gone ORDER BY xid DESC LIMIT 1) INTO deleted, newest FROM gone;
      IF deleted > 0 THEN
        UPDATE ${SCHEMA}.state SET pruned = marked, newest_pruned = greatest(newest_pruned, newest) WHERE one;
      END IF;
      IF deleted = ${PRUNED_AT_ONCE} THEN RETURN true; END IF;
      UPDATE ${SCHEMA}.state SET marked = pg_current_snapshot(), marked_at = clock_timestamp() WHERE one;
      RETURN false;
    END $prune$;`

/**
 * The body of a table's trigger, for `format`: 1 is its label, 2 whether it has no key columns, 3 the names of the
 * columns, and 4 and 5 their old and new values. It runs for every row, so it is kept lean:
 *
 * - Every name has its schema, since `SET search_path` on the function would double its cost in a bulk statement.
 * - PostgreSQL prepares each expression that it reaches again in every transaction, so the first row reaches few.
 * - The block that catches errors writes nothing, so it takes no transaction ID of its own. If a migration has changed
 *   a column, the record has no keys, and stands for the whole table.
 * - A setting of the transaction counts its rows, by its length. Once a record stands for the whole table, the setting
 *   holds the transaction's ID, and later rows add nothing.
 */
export const RECORDER = `
DECLARE
  seen pg_catalog.text := pg_catalog.current_setting('freshloader.%1$s', true);
  whole pg_catalog.bool := %2$L;
  keys pg_catalog.text[];
BEGIN
  IF seen OPERATOR(pg_catalog.<>) '' THEN
    IF seen OPERATOR(pg_catalog.=) pg_catalog.pg_current_xact_id()::pg_catalog.text THEN RETURN NULL; END IF;
    whole := whole OR pg_catalog.octet_length(seen) OPERATOR(pg_catalog.>=) ${MOST_ROWS};
  END IF;
  BEGIN
    IF whole THEN NULL;
    ELSIF TG_OP OPERATOR(pg_catalog.=) 'UPDATE' THEN keys := ARRAY[%3$L, ROW(%4$s)::pg_catalog.text, ROW(%5$s)::pg_catalog.text];
    ELSIF TG_OP OPERATOR(pg_catalog.=) 'INSERT' THEN keys := ARRAY[%3$L, NULL, ROW(%5$s)::pg_catalog.text];
    ELSIF TG_OP OPERATOR(pg_catalog.=) 'DELETE' THEN keys := ARRAY[%3$L, ROW(%4$s)::pg_catalog.text, NULL];
    END IF;
  EXCEPTION WHEN OTHERS THEN NULL;
  END;
  IF pg_catalog.pg_column_size(keys) OPERATOR(pg_catalog.<) ${LONGEST_KEYS} THEN
    seen := pg_catalog.set_config('freshloader.%1$s', pg_catalog.concat(seen, '.'), true);
  ELSE
    keys := NULL;
    seen := pg_catalog.set_config('freshloader.%1$s', pg_catalog.pg_current_xact_id()::pg_catalog.text, true);
  END IF;
  IF pg_catalog.to_regclass('${SCHEMA}.records') IS NOT NULL THEN
    INSERT INTO ${SCHEMA}.records VALUES (pg_catalog.pg_current_xact_id(), '%1$s', keys);
  END IF;
  RETURN NULL;
END`
