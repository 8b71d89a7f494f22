import { AsyncLocalStorage } from 'node:async_hooks'
import type { ApolloServerPlugin } from '@apollo/server'
import type { CacheEvent } from 'freshloader'
import type { graphqlWsOptions } from 'freshloader/graphql'
import type { ExecutionResult } from 'graphql'
import type { Sql } from './database/connect.js'

// Puts `sqlStatements` in the extensions of each response. It is for show: caching needs none of this.

type SocketOptions = ReturnType<typeof graphqlWsOptions>

const responses = new AsyncLocalStorage<{ sqlStatements: number }>()

function add(count: number): void {
  const response = responses.getStore()
  if (response) response.sqlStatements += count
}

function report<Result extends { extensions?: object }>(result: Result): Result {
  return { ...result, extensions: { ...result.extensions, ...responses.getStore() } }
}

/** Runs `work` with a count of its own. */
export function counting<Result>(work: () => Result): Result {
  return responses.run({ sqlStatements: 0 }, work)
}

/** Counts the statements that resolvers run themselves. */
export function countWrites(sql: Sql): Sql {
  return {
    query(text, parameters) {
      add(1)
      return sql.query(text, parameters)
    },
  }
}

/**
 * Counts the loaders' statements, one for each fetch. A fetch may serve many requests and runs inside none, but
 * a batch belongs to one. So a shared statement counts once, for the request that started it.
 */
export function countReads(event: CacheEvent): void {
  if (event.type === 'batch') add(event.fetches)
}

export const reportOverHttp: ApolloServerPlugin = {
  requestDidStart: async () => ({
    async willSendResponse({ response: { body } }) {
      if (body.kind === 'single') body.singleResult = report(body.singleResult)
    },
  }),
}

export function reportOverSocket(options: SocketOptions): SocketOptions {
  return {
    ...options,
    execute: (args) => counting(async () => report(await options.execute(args))),
    async subscribe(args) {
      const results = await options.subscribe(args)
      if (!(Symbol.asyncIterator in results)) return results
      const events = results[Symbol.asyncIterator]()
      // Not a generator, whose `return` would wait behind a pending `next`.
      const counted: AsyncIterableIterator<ExecutionResult> = {
        next: () =>
          counting(async () => {
            const step = await events.next()
            return step.done ? step : { value: report(step.value) }
          }),
        return: async () => events.return?.() ?? { done: true, value: undefined },
        [Symbol.asyncIterator]: () => counted,
      }
      return counted
    },
  }
}
