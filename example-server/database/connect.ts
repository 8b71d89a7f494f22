import { type EventFeed, postgresEvents, pubSubEvents } from 'freshloader/events'
import { PubSub } from 'graphql-subscriptions'
import pg from 'pg'

/** The channel that triggers.sql notifies. */
const CHANNEL = 'changes'

export interface Sql {
  /** Runs one statement. Values go in `parameters`, never in the text. */
  query<Row>(text: string, parameters?: unknown[]): Promise<Row[]>
}

export interface Transaction extends Sql {
  /** Runs several statements, which take no parameters. */
  script(text: string): Promise<unknown>
}

export interface Database extends Sql {
  readonly name: string
  /** The triggers' notifications, for `invalidateOn`. */
  readonly changes: EventFeed<string>
  transaction<Result>(work: (tx: Transaction) => Promise<Result>): Promise<Result>
  close(): Promise<void>
}

/** PostgreSQL at `url`, or without one an empty PGlite in this process's memory. */
export async function connect(url?: string): Promise<Database> {
  return url ? postgres(url) : pglite()
}

/** Both drivers leave the type of a row to the caller. */
function sqlOf(client: {
  query(text: string, parameters?: unknown[]): Promise<Pick<pg.QueryResult, 'rows'>>
}): Sql {
  return { query: async (text, parameters) => (await client.query(text, parameters)).rows }
}

function postgres(connectionString: string): Database {
  const pool = new pg.Pool({ connectionString })
  // The pool replaces an idle connection that breaks. With no listener, the error would end the process.
  pool.on('error', (error) => console.warn(`PostgreSQL: ${error.message}`))
  return {
    name: 'PostgreSQL',
    ...sqlOf(pool),
    changes: postgresEvents(() => new pg.Client({ connectionString }), CHANNEL),
    async transaction(work) {
      const client = await pool.connect()
      try {
        await client.query('begin')
        const result = await work({ ...sqlOf(client), script: (text) => client.query(text) })
        await client.query('commit')
        return result
      } finally {
        // Closing the connection rolls back whatever was not committed.
        client.release(true)
      }
    },
    close: () => pool.end(),
  }
}

async function pglite(): Promise<Database> {
  const { PGlite } = await import('@electric-sql/pglite')
  const db = await PGlite.create()
  const notifications = new PubSub<{ [CHANNEL]: string }>()
  await db.listen(CHANNEL, (payload) => notifications.publish(CHANNEL, payload))
  return {
    name: 'PGlite',
    ...sqlOf(db),
    changes: pubSubEvents<string>(notifications, CHANNEL),
    transaction: (work) => db.transaction((tx) => work({ ...sqlOf(tx), script: (text) => tx.exec(text) })),
    close: () => db.close(),
  }
}
