import { invalid } from '../../definition/check.js'
import { FreshloaderError, messageOf, quote } from '../../errors.js'
import type { Runtime } from '../../runtime.js'
import { isWithin } from '../../time.js'
import type { ChangePage, ChangeSource, FollowedTable, Row } from '../source.js'
import { type Cursor, covers, isCursor } from './cursor.js'
import { type Query, type Queryable, queryWithin } from './database.js'
import { type Inspection, inspect, type TableState } from './inspection.js'
import { LOCK_TIMEOUT_MS, migration } from './migration.js'
import { SCHEMA } from './names.js'
import { type Keys, rowsIn } from './rows.js'

const INSPECT_EVERY_MS = 1000
const PRUNE_EVERY_MS = 30_000
/** The label of a record that stands for every table. */
const ALL_TABLES = '*'

const READ = `SELECT ${SCHEMA}.read($1, $2, $3) AS value`
const PRUNE = `SELECT ${SCHEMA}.prune($1)::text AS value`

interface Settings {
  readonly install: boolean
  readonly timeout: number
  readonly keepFor: number
}

interface Reply {
  /** Null if the database has been restarted or restored, and nobody has named its new history yet. */
  readonly token: string | null
  readonly snapshot: string
  /** Null if some may be lost. A label has no list if it has too many. */
  readonly records: readonly (readonly [label: string, keys: readonly (Keys | null)[] | null])[] | null
}

/** Reads what the triggers have recorded. */
export class PostgresSource implements ChangeSource<Cursor> {
  readonly covers = covers
  readonly isCursor = isCursor
  private readonly query: Query
  /** For what waits for locks, or has much to delete. */
  private readonly slowQuery: Query
  private inspected: { readonly found: Inspection; readonly at: number } | undefined
  private prunedAt = -Infinity

  constructor(
    private readonly runtime: Runtime,
    db: Queryable,
    private readonly tables: readonly FollowedTable[],
    private readonly settings: Settings,
  ) {
    this.query = queryWithin(db, settings.timeout, runtime.clock)
    this.slowQuery = queryWithin(db, settings.timeout + 3 * LOCK_TIMEOUT_MS, runtime.clock)
  }

  async start(): Promise<void> {
    let states = (await this.inspect()).tables
    const faulty = (): TableState[] => [...states.values()].filter(({ fault }) => fault)
    const wrong = faulty().find(({ needsMigration }) => !needsMigration)
    if (wrong) throw wrong.fault
    if (this.settings.install && faulty().length > 0) {
      // One table at a time, because a statement that locks two can deadlock with a writer.
      for (const table of this.tables) if (states.get(table.name)?.fault) await this.install(table)
      states = (await this.inspect()).tables
    }
    for (const { fault } of faulty()) throw fault
  }

  async read(from: Cursor | undefined, isThorough: boolean): Promise<ChangePage<Cursor>> {
    const known = isThorough ? undefined : this.recentInspection(from)
    const { isReadable, tables: states } = known ?? (await this.inspect())
    const reply: Reply = isReadable
      ? await this.records(from, states)
      : { token: '', snapshot: '1:1:', records: from?.token === '' ? [] : null }
    const records = reply.records && new Map(reply.records)
    const rows = new Map<string, readonly Row[] | 'all'>()
    const faults = new Map<string, FreshloaderError>()
    for (const table of this.tables) {
      const state = states.get(table.name) as TableState
      if (state.fault) faults.set(table.name, state.fault)
      const keys = records?.get(state.label as string)
      if (!records || records.has(ALL_TABLES) || from?.tables[table.name] !== state.signature)
        rows.set(table.name, 'all')
      else if (keys !== undefined && !state.fault) rows.set(table.name, await this.rowsIn(keys, table, state))
    }
    const tables = Object.fromEntries(Array.from(states, ([name, { signature }]) => [name, signature]))
    return { cursor: { token: reply.token as string, snapshot: reply.snapshot, tables }, rows, faults }
  }

  private async records(from: Cursor | undefined, states: Inspection['tables']): Promise<Reply> {
    const labels = [ALL_TABLES, ...Array.from(states.values(), ({ label }) => label)].join(' ')
    const read = async (): Promise<Reply> => {
      const [text] = await this.query(READ, [from?.token ?? null, from?.snapshot ?? null, labels])
      return JSON.parse(text as string)
    }
    try {
      let reply = await read()
      if (reply.token === null) reply = await this.query(PRUNE, [this.settings.keepFor]).then(read)
      if (reply.token === null)
        throw new Error('it keeps restarting, or the pool leads to more than one server')
      this.pruneIfDue()
      return reply
    } catch (thrown) {
      // A migration may be the cause.
      this.inspected = undefined
      throw thrown
    }
  }

  private async rowsIn(
    keys: readonly (Keys | null)[] | null,
    table: FollowedTable,
    { types }: TableState,
  ): Promise<Row[] | 'all'> {
    if (!keys || keys.includes(null)) return 'all'
    // A value may no longer be of its column's type.
    return rowsIn(this.query, keys as Keys[], table, types).catch(() => 'all' as const)
  }

  /** The last one, unless it is old, or the cursor comes from a server that has seen a table change since. */
  private recentInspection(from: Cursor | undefined): Inspection | undefined {
    if (!this.inspected) return undefined
    const { found, at } = this.inspected
    if (!isWithin(INSPECT_EVERY_MS, at, this.runtime.clock.now())) return undefined
    for (const [name, { signature }] of found.tables)
      if ((from?.tables[name] ?? signature) !== signature) return undefined
    return found
  }

  private async inspect(): Promise<Inspection> {
    const at = this.runtime.clock.now()
    const found = await inspect(this.query, this.tables)
    this.inspected = { found, at }
    return found
  }

  private async install(table: FollowedTable): Promise<void> {
    try {
      await this.slowQuery(migration([table]))
    } catch (cause) {
      const fix =
        Object(cause).code === LOCK_NOT_AVAILABLE
          ? 'Another transaction kept the table locked. Call sync() again once it has ended'
          : 'Run the SQL of changesSql(loaders) as a role that owns the table and may create a schema'
      throw invalid(
        { path: 'changes' },
        `The trigger for ${quote(table.name)} could not be installed: ${messageOf(cause)}. ${fix}.`,
      )
    }
  }

  private pruneIfDue(): void {
    const { clock, observers, shutdown } = this.runtime
    const { keepFor } = this.settings
    if (clock.now() - this.prunedAt < Math.min(PRUNE_EVERY_MS, keepFor / 2) || shutdown.isClosed) return
    this.prunedAt = Infinity
    const prune = async (): Promise<void> => {
      try {
        for (let more = true; more && !shutdown.isClosed; )
          more = (await this.slowQuery(PRUNE, [keepFor]))[0] === 'true'
      } catch (cause) {
        observers.report(
          new FreshloaderError('CHECK_FAILED', `Old changes could not be pruned: ${messageOf(cause)}`, {
            cause,
          }),
        )
      }
      this.prunedAt = clock.now()
    }
    void shutdown.track(prune())
  }
}

const LOCK_NOT_AVAILABLE = '55P03'
