import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { createCache, defineLoader, type FetchInfo } from 'freshloader'
import { invalidatingPubSub } from 'freshloader/events'
import { graphqlWsOptions } from 'freshloader/graphql'
import { redisStore } from 'freshloader/redis'
import { buildSchema, type ExecutionResult, parse } from 'graphql'
import { PubSub } from 'graphql-subscriptions'
import { connect } from '../contenders/contender.js'
import { range } from '../harness/statistics.js'
import { timed } from '../harness/timing.js'
import { inChunks } from './fresh.js'

export type Job = 'fill-lists' | 'read-lists' | 'tag' | 'set-many' | 'payload' | 'variants' | 'subscribers'

export interface Config {
  readonly port: number
  readonly lists: number
}

/** In milliseconds. */
export interface Sample {
  readonly time: number
  readonly stall: number
  readonly script: number
  /** What went wrong, if anything did. */
  readonly fault: string | undefined
}

/** A job that is set up. `run` is timed, and `check` then throws unless it did all of its work. */
interface Prepared {
  run(): Promise<unknown>
  check(): unknown
}

const SDL = `
  type Item { id: Int! }
  type TouchPayload { ok: Boolean!, item: Item }
  type Query { item: Item }
  type Mutation { touch: [TouchPayload!]! }
  type Subscription { changed: Item }`

export async function start({
  port,
  lists,
}: Config): Promise<{ measure(job: Job, size: number): Promise<Sample> }> {
  const [redis, admin] = [await connect({ port }), await connect({ port })]
  await admin.config('SET', 'slowlog-log-slower-than', 100, 'slowlog-max-len', 100_000)
  let fetched = 0
  let errors: string[] = []
  const caches: { close(): Promise<unknown> }[] = []

  const server = (rows = 0) => {
    const item = defineLoader({
      fetch: (ids: readonly number[], _: FetchInfo<{ page?: number }>) => {
        fetched += ids.length
        return ids.map((id) => ({ id }))
      },
      type: 'Item',
    })
    const tagged = defineLoader({
      fetch: (ids: readonly number[]) => ids.map((id) => ({ id })),
      tags: ['sale'],
      levels: 'memory',
    })
    const list = defineLoader({
      fetch: (ids: readonly number[]) => {
        fetched += ids.length
        return ids.map((id) => ({ id, items: range(rows, id * rows) }))
      },
      dependsOn: ({ items }) => ({ item: items }),
      levels: 'store',
    })
    const cache = createCache({
      namespace: 'bench',
      store: redisStore(redis),
      loaders: { item, tagged, list },
      memory: { maxEntries: 1_000_000, maxBytes: 2 ** 30 },
      onError: (error) => errors.push(error.code),
    })
    caches.push(cache)
    return cache
  }

  /** Closing waits for the fills. */
  const loadLists = async (rows: number): Promise<void> => {
    const cache = server(rows)
    await (await cache.forRequest()).list.loadMany(range(lists))
    await cache.close()
  }
  const expectFetched = (count: number): void => assert.ok(fetched === count, `${fetched} IDs fetched`)

  const jobs: Record<Job, (size: number) => Promise<Prepared>> = {
    'fill-lists': async (rows) => ({ run: () => loadLists(rows), check: () => expectFetched(lists) }),

    async 'read-lists'(rows) {
      await loadLists(rows)
      return { run: () => loadLists(rows), check: () => expectFetched(0) }
    },

    async tag(size) {
      const cache = server()
      await inChunks(size, async (ids) => (await cache.forRequest()).tagged.loadMany(ids))
      return {
        run: () => cache.invalidateTags('sale'),
        check: () => assert.ok(cache.stats().tagged.memory.entries === 0, 'entries left'),
      }
    },

    async 'set-many'(size) {
      const cache = server()
      const entries = range(size).map((id): [number, { id: number }] => [id, { id }])
      return {
        run: () => cache.setMany('item', entries),
        async check() {
          await (await server().forRequest()).item.loadMany(range(size))
          expectFetched(0)
        },
      }
    },

    async payload(size) {
      const cache = server()
      await (await cache.forRequest()).item.load(size - 1)
      const schema = buildSchema(SDL)
      const payload = range(size).map((itemId) => ({ ok: true, itemId }))
      const { touch } = schema.getMutationType()?.getFields() ?? {}
      Object.assign(touch ?? {}, { resolve: () => payload })
      const { execute } = graphqlWsOptions(cache, { schema })
      return {
        run: () => execute({ schema, document: parse('mutation { touch { ok } }'), contextValue: {} }),
        check: async () =>
          assert.equal((await cache.peek('item', size - 1)).status, 'absent', 'not invalidated'),
      }
    },

    async variants(size) {
      const cache = server()
      const { item } = await cache.forRequest()
      return {
        async run() {
          await Promise.all(range(size).map((page) => item.load(1, { page })))
          await cache.close()
        },
        check: () => expectFetched(size),
      }
    },

    async subscribers(size) {
      const cache = server()
      const engine = new PubSub()
      const pubsub = invalidatingPubSub(cache, engine, { changed: (id: number) => ({ item: id }) })
      const schema = buildSchema(SDL)
      const { changed } = schema.getSubscriptionType()?.getFields() ?? {}
      type Context = { loaders: Awaited<ReturnType<typeof cache.forRequest>> }
      Object.assign(changed ?? {}, {
        subscribe: () => engine.asyncIterableIterator('changed'),
        resolve: (id: number, _: unknown, { loaders }: Context) => loaders.item.get(id),
      })
      const { subscribe } = graphqlWsOptions(cache, { schema })
      const document = parse('subscription { changed { id } }')
      const events: Promise<IteratorResult<ExecutionResult>>[] = []
      Object(engine).ee.setMaxListeners(0)
      for (const _ of range(size)) {
        const stream = (await subscribe({
          schema,
          document,
          contextValue: {},
        })) as AsyncIterable<ExecutionResult>
        events.push(stream[Symbol.asyncIterator]().next())
      }
      await sleep(10)
      return {
        run: () => Promise.all([pubsub.publish('changed', 1), ...events]),
        async check() {
          for (const { value } of await Promise.all(events))
            assert.equal(value.data?.changed?.id, 1, 'no event')
          expectFetched(1)
        },
      }
    },
  }

  return {
    async measure(job, size) {
      await admin.flushall()
      errors = []
      const { run, check } = await jobs[job](size)
      await admin.slowlog('RESET')
      fetched = 0
      globalThis.gc?.()
      const { time, stall } = await timed(run)
      const slow = (await admin.slowlog('GET', 100_000)) as [id: number, at: number, micros: number][]
      const script = slow.reduce((longest, [, , micros]) => Math.max(longest, micros), 0) / 1000
      try {
        await check()
      } catch (error) {
        errors.push((error as Error).message)
      }
      for (const cache of caches.splice(0)) await cache.close()
      return { time, stall, script, fault: errors[0] }
    },
  }
}
