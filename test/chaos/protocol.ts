/** Milliseconds on a clock that all processes of one machine share. */
export const now = (): number => Number(process.hrtime.bigint()) / 1e6

export const ROWS = 700

export interface Row {
  id: number
  version: number
}

export const postgresAt = (port: number) => ({ host: '127.0.0.1', port, user: 'postgres' })

export interface Address {
  host: string
  port: number
}

export type Connection = Address | { name: string; sentinels: Address[] } | { seeds: Address[] }

export interface Allowances {
  maxStaleness: number
  outageStaleness: number
  /** Counts only in the PostgreSQL mode. */
  maxLag: number
}

export interface ServerConfig extends Allowances {
  /** A server that is killed comes back under a new one. */
  id: number
  seed: string
  connection: Connection
  databasePort: number
  /** Set in the PostgreSQL mode: where the server sends its checks. */
  checkPort?: number
  library: 'ioredis' | 'node-redis'
  /** Of the library. node-redis 5 speaks RESP2 by default, and 6 speaks RESP3. */
  version: 5 | 6
  catchUp: 'request' | 'push'
  /** Makes the server ignore the log, or what its checks find, to show that the checker notices. */
  sabotage: boolean
}

export type WriterConfig = Pick<ServerConfig, 'id' | 'seed' | 'databasePort'>

/**
 * An `invalidate` that resolved, or a retry that landed, after `version` of `row` was committed. In the PostgreSQL
 * mode, the acknowledgement of the commit.
 */
export interface Write {
  row: number
  version: number
  at: number
  delivered: boolean
}

export interface Request {
  startedAt: number
  catchUpFailed: boolean
  skippedCatchUp?: boolean
  /** The server's last check before the request had failed, or one failed while it waited. */
  checkFailed?: boolean
  /** Pairs of a row and the version that was read. */
  seen: number[]
}

/** What a server has done since its last report. It holds every write up to `at`. */
export interface Report {
  at: number
  reads: number
  requests: Request[]
  writes: Write[]
  /** Counts of events, by name. */
  counts: Record<string, number>
  /** Hung reads, unexpected errors and the like. */
  problems: string[]
  heap?: number
}

export const blankReport = (): Report => ({
  at: 0,
  reads: 0,
  requests: [],
  writes: [],
  counts: {},
  problems: [],
})
