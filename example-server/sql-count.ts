import type { ApolloServerPlugin } from '@apollo/server'
import type { CacheEvent } from 'freshloader'
import type { Sql } from './database/connect.js'

// Puts `sqlStatements` in the extensions of each response. It is for show: caching needs none of this.

export interface Counted {
  counter: SqlCounter
}

/** Counts one operation's statements. Resolvers write through it, and the cache tells it of reads. Checks are in the trace. */
export class SqlCounter implements Sql {
  statements = 0

  constructor(private readonly sql: Sql) {}

  query<Row>(text: string, parameters?: unknown[]): Promise<Row[]> {
    this.statements++
    return this.sql.query(text, parameters)
  }

  /** Starts again from 0, for a subscription's next event. */
  report<Result extends { extensions?: object }>(result: Result): Result {
    const extensions = { ...result.extensions, sqlStatements: this.statements }
    this.statements = 0
    return { ...result, extensions }
  }
}

/** Each fetch is one statement, except those of the derived loader, which only reads other loaders. */
export const runsSql = (loader: string): boolean => loader !== 'airportCount'

/** A statement that requests share counts once, for the request whose batch started it. */
export function countFetches(event: CacheEvent, { counter }: Counted): void {
  if (event.type === 'batch' && runsSql(event.loader)) counter.statements += event.fetches
}

export const reportOverHttp: ApolloServerPlugin<Counted> = {
  requestDidStart: async () => ({
    async willSendResponse({ response: { body }, contextValue: { counter } }) {
      if (body.kind === 'single') body.singleResult = counter.report(body.singleResult)
    },
  }),
}

/** graphql-ws does not keep the type of the context. */
export function reportOverSocket<Result extends { extensions?: object }>(
  context: unknown,
  result: Result,
): Result {
  const { counter } = Object(context)
  return counter instanceof SqlCounter ? counter.report(result) : result
}
