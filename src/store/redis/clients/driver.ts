export type Argument = string | Buffer

export interface Command {
  /** In lower case. */
  readonly name: string
  readonly args: readonly Argument[]
  /** The part of `args` that is keys, as for `slice`. They are given without the prefix, and the first one routes. */
  readonly keys?: readonly [start: number, end: number]
}

/** Strings in a result are Buffers. An error that is an answer of Redis has the name `ReplyError`. */
export type Reply = readonly [error: unknown, result?: unknown]

/** All that differs between client libraries. */
export interface Driver {
  /** True for a Cluster client. A plain one has a single connection, whatever is behind it. */
  readonly followsRedirects: boolean
  /** `send` adds it to the keys of a command, but not to names that a script builds. */
  readonly keyPrefix: string
  /** The address of the primary that has the key, as far as a Cluster client knows. */
  nodeOf(key: string): string | undefined
  /** Sends commands for one node in order, in one round trip. It may throw or reject if all of them fail. */
  send(commands: readonly Command[]): Promise<readonly Reply[]>
  /** What the user has to do, if the client will not send anything until then. */
  whyClosed(): string | undefined
  /** Connects to the primary that has the key. Absent if the client cannot open a second connection. */
  readonly openLine?: (key: string) => Line
}

/**
 * A connection of the store's own, for blocking reads. It never reconnects or sends a command twice, and does not keep
 * the process alive. A map in a result is a list of pairs or a `Map`.
 */
export interface Line extends Pick<Driver, 'send'> {
  close(): void
}
