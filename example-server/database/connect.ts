import pg from 'pg'

/** The channel that triggers.sql notifies. */
const CHANNEL = 'changes'
const LISTEN_AGAIN_MS = 1000

interface Driver {
  query(text: string, parameters?: unknown[]): Promise<Pick<pg.QueryResult, 'rows'>>
}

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
  /** The pool, or PGlite itself, for `postgresChanges`. */
  readonly driver: Driver
  /** Passes on the notifications of triggers.sql. Resolves, once it is listening, with the function that stops it. */
  listen(onPayload: (payload: string) => void): Promise<() => Promise<void>>
  transaction<Result>(work: (tx: Transaction) => Promise<Result>): Promise<Result>
  close(): Promise<void>
}

/** PostgreSQL at `url`, or without one an empty PGlite in this process's memory. */
export async function connect(url?: string): Promise<Database> {
  return url ? postgres(url) : pglite()
}

/** Both drivers leave the type of a row to the caller. */
function sqlOf(client: Driver): Sql {
  return { query: async (text, parameters) => (await client.query(text, parameters)).rows }
}

const warn = (error: Error): void => console.warn(`PostgreSQL: ${error.message}`)

function postgres(connectionString: string): Database {
  const pool = new pg.Pool({ connectionString })
  // The pool replaces an idle connection that breaks. With no listener, the error would end the process.
  pool.on('error', warn)
  return {
    name: 'PostgreSQL',
    ...sqlOf(pool),
    driver: pool,
    listen: (onPayload) => listen(connectionString, onPayload),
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

/** LISTEN needs a connection of its own. One that ends is replaced, and what was sent in between is lost. */
async function listen(
  connectionString: string,
  onPayload: (payload: string) => void,
): Promise<() => Promise<void>> {
  let client: pg.Client
  let retry: NodeJS.Timeout | undefined
  const openLater = (): void => {
    retry = setTimeout(() => open().catch(warn), LISTEN_AGAIN_MS)
  }
  const open = async (): Promise<void> => {
    client = new pg.Client({ connectionString })
    client.on('error', warn).on('end', openLater)
    client.on('notification', ({ payload }) => payload && onPayload(payload))
    await client.connect()
    await client.query(`listen ${CHANNEL}`)
  }
  const stop = (): Promise<void> => {
    clearTimeout(retry)
    return client.off('end', openLater).end()
  }
  await open().catch(async (error) => {
    await stop()
    throw error
  })
  return stop
}

async function pglite(): Promise<Database> {
  const { PGlite } = await import('@electric-sql/pglite')
  const db = await PGlite.create()
  return {
    name: 'PGlite',
    ...sqlOf(db),
    driver: db,
    listen: (onPayload) => db.listen(CHANNEL, onPayload),
    transaction: (work) => db.transaction((tx) => work({ ...sqlOf(tx), script: (text) => tx.exec(text) })),
    close: () => db.close(),
  }
}
