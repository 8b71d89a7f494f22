import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { mapValues, type Stack } from '../contenders/contender.js'
import { CONTENDERS, type Name } from '../contenders/index.js'
import type { Runner } from '../harness/interleave.js'
import { median, quantile, range } from '../harness/statistics.js'
import {
  answerTo,
  LOADS_PER_QUERY,
  POSTS,
  POSTS_PER_QUERY,
  postsFrom,
  queryThrough,
  type Row,
  sourceOf,
  tables,
  WARM_QUERIES,
} from './blog.js'

export interface Config {
  readonly name: Name
  readonly port: number
  /** Which level answers. */
  readonly from: 'memory' | 'redis' | 'source'
  readonly concurrency: number
}

/** Times are in milliseconds. */
export interface Sample {
  readonly perSecond: number
  readonly rowsPerQuery: number
  readonly p50: number
  readonly p99: number
  /** The median wait for a request's loaders. */
  readonly opening: number
}

const floor: Stack<Map<string, Row>> = {
  request: () => tables,
  read: (table, id) => table.get(id),
  invalidate: async () => {},
  forget: () => {},
}

/** Waits until the fills that were left running have reached Redis. */
async function settle({ redis }: Stack): Promise<void> {
  for (let before: number | undefined = -1, keys: number | undefined = -2; keys !== before; ) {
    await nextTurn()
    before = keys
    keys = await redis?.dbsize()
  }
}

export async function start({ name, port, from, concurrency }: Config): Promise<Runner<Sample>> {
  let fetched = 0
  const count = (rows: number): void => {
    fetched += rows
  }
  const sources = mapValues(tables, (_, kind) => sourceOf(kind as keyof typeof tables, count))
  const open = async (memory: boolean): Promise<Stack> =>
    name === 'floor' ? floor : (await CONTENDERS[name].import())({ port, sources, memory, alone: true })
  const stack = await open(from !== 'redis')
  const query = queryThrough(stack.read)

  const checked = async (ids: readonly string[], through = stack): Promise<string> => {
    const answer = JSON.stringify(await query(ids, await through.request()))
    assert.equal(answer, JSON.stringify(answerTo(ids)))
    return answer
  }

  const cold = from === 'source'
  let sent = 0
  const coldQuery = (at: number): string[] => postsFrom(POSTS + at * POSTS_PER_QUERY)
  const nextIds = (): string[] =>
    cold ? coldQuery(sent++) : (WARM_QUERIES[sent++ % WARM_QUERIES.length] as string[])

  for (let first = 0; first < POSTS; first += POSTS_PER_QUERY) await checked(postsFrom(first))
  await settle(stack)

  return {
    async round(ms) {
      if (cold) {
        await stack.redis?.flushall()
        await stack.forget()
      }
      fetched = 0
      const latencies: number[] = []
      const openings: number[] = []
      const began = performance.now()
      const client = async (): Promise<void> => {
        while (performance.now() - began < ms) {
          // Requests reach a server through its event loop, also when answering them needs no I/O.
          await nextTurn()
          const ids = nextIds()
          const arrived = performance.now()
          const readers = await stack.request()
          openings.push(performance.now() - arrived)
          const { errors } = await query(ids, readers)
          latencies.push(performance.now() - arrived)
          if (errors) throw errors[0]
        }
      }
      await Promise.all(range(concurrency).map(client))
      if (cold) await settle(stack)
      const seconds = (performance.now() - began) / 1000

      const rowsPerQuery = fetched / latencies.length
      if (cold) assert.equal(rowsPerQuery, LOADS_PER_QUERY, 'A cold query must fetch each of its rows once.')
      return {
        perSecond: latencies.length / seconds,
        rowsPerQuery,
        p50: median(latencies),
        p99: quantile(latencies, 0.99),
        opening: median(openings),
      }
    },

    async verify() {
      if (cold && stack.redis) {
        const other = await open(false)
        fetched = 0
        for (let back = 1; back <= concurrency; back++) await checked(coldQuery(sent - back), other)
        assert.equal(fetched, 0, 'The last cold queries must have filled Redis.')
      }
      const answers = await Promise.all(WARM_QUERIES.slice(0, 16).map((ids) => checked(ids)))
      return createHash('sha256').update(answers.join()).digest('hex')
    },
  }
}
