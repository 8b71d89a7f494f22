import { createHash } from 'node:crypto'
import { ApolloServer } from '@apollo/server'
import { ApolloServerPluginCacheControl } from '@apollo/server/plugin/cacheControl'
import { ApolloServerPluginInlineTrace } from '@apollo/server/plugin/inlineTrace'
import { apolloPlugin } from 'freshloader/apollo'
import { buildSchema, getOperationAST, parse } from 'graphql'
import { useExecutionCancellation } from 'graphql-yoga'
import { describe, expect, onTestFinished, test } from 'vitest'
import { apollo, yoga } from '../graphql/servers.js'
import { flush } from '../support/clock.js'
import { gate } from '../support/gate.js'
import { local } from '../support/local.js'
import { NAME, setUp } from './responder.js'

const outcomeOf = ({ extensions }) => {
  const { cache, notCached } = extensions.freshloader.response
  return notCached ?? cache
}

describe.each(['earlier', 'plugins'])('an Envelop plugin in %s', (place) => {
  test('may be an instance of a class, with private and public fields', async () => {
    class Counter {
      #schema
      requests = 0
      schemas = []
      onSchemaChange({ schema }) {
        this.#schema = schema
      }
      onYogaInit() {
        this.requests = 10
      }
      onExecute = () => void this.schemas.push([this.#schema, ++this.requests])
    }
    const plugin = new Counter()
    const { ask, schema } = await setUp(yoga, { config: { [place]: [plugin] } })
    expect([(await ask(NAME)).cache, (await ask(NAME)).cache]).toEqual(['miss', 'hit'])
    expect(plugin.schemas).toEqual([
      [schema, 11],
      [schema, 12],
    ])
  })

  test('may be frozen', async () => {
    const plugin = Object.freeze({ onExecute() {}, onSchemaChange() {} })
    const { ask } = await setUp(yoga, { config: { [place]: [plugin] } })
    expect([(await ask(NAME)).cache, (await ask(NAME)).cache]).toEqual(['miss', 'hit'])
  })

  test('may take the executor that it wraps as late as the execution', async () => {
    let isRefused = true
    const plugin = {
      onExecute: (event) =>
        event.setExecuteFn((args) => (isRefused ? { data: { user: null } } : event.executeFn(args))),
    }
    const { ask, seen } = await setUp(yoga, { config: { [place]: [plugin] } })
    const names = []
    for (isRefused of [true, false, true, false]) names.push((await ask(NAME)).user?.name)
    expect([names, seen.runs]).toEqual([[undefined, 'v1', undefined, 'v1'], 1])
  })
})

describe('an HTTP batch on Apollo', () => {
  const batch = [{ query: '{ probe(kind: "slow") }' }, { query: '{ secret }' }, { query: NAME }]

  /** The first operation ends after the others have been answered. */
  async function setUpBatch(place, work) {
    let others = { left: 2, gate: gate() }
    const plugin = {
      async requestDidStart({ contextValue, response }) {
        contextValue.response = response
        return {
          async willSendResponse({ response }) {
            response.http.headers.set('x-served', 'yes')
            if (--others.left === 0) others.gate.open()
          },
        }
      },
    }
    const made = await setUp(apollo, { config: { [place]: [plugin, ApolloServerPluginCacheControl()] } })
    made.probes.slow = async ({ response }) => {
      await others.gate.pass()
      await flush()
      return work(response)
    }
    return async () => {
      others = { left: 2, gate: gate() }
      const response = await made.server.request(batch)
      const headers = ['cache-control', 'x-served', 'set-cookie'].map((name) => response.headers.get(name))
      return [(await response.json()).map(outcomeOf), headers]
    }
  }

  test.each(['earlier', 'plugins'])('keeps its slow operations too, with hooks in %s', async (place) => {
    const send = await setUpBatch(place, () => 'slow')
    const headers = ['no-store', 'yes', null]
    expect([await send(), await send()]).toEqual([
      [['miss', 'unlisted field', 'miss'], headers],
      [['hit', 'unlisted field', 'hit'], headers],
    ])
  })

  test('does not keep one whose resolver sets a cookie', async () => {
    const send = await setUpBatch('plugins', ({ http }) => Boolean(http.headers.set('set-cookie', 'id=1')))
    await send()
    expect(await send()).toEqual([
      ['headers', 'unlisted field', 'hit'],
      ['no-store', 'yes', 'id=1'],
    ])
  })
})

test.each([
  ['a cache each', {}, ['red miss', 'blue miss', 'red hit', 'blue hit']],
  [
    'one cache',
    { cache: new Map() },
    ['red shared plugin', 'blue shared plugin', 'red shared plugin', 'blue shared plugin'],
  ],
])(
  'two Apollo servers with one plugin, one schema and %s give their own answers',
  async (_what, config, expected) => {
    const schema = buildSchema('type Query { site: String }')
    const plugin = apolloPlugin(local({}).cache, {
      trace: true,
      responses: { fields: ['site'], scope: () => 1 },
    })
    const [red, blue] = ['red', 'blue'].map((site) => {
      const server = new ApolloServer({ schema, rootValue: { site }, plugins: [plugin], ...config })
      onTestFinished(() => server.stop())
      return server
    })
    await Promise.all([red.start(), blue.start()])
    const seen = []
    for (const server of [red, blue, red, blue]) {
      const result = (await server.executeOperation({ query: '{ site }' })).body.singleResult
      seen.push(`${result.data.site} ${outcomeOf(result)}`)
    }
    expect(seen).toEqual(expected)
  },
)

test('an Apollo server that takes the place of another with the same plugin has responses of its own', async () => {
  const schema = buildSchema('type Query { site: String }')
  const plugin = apolloPlugin(local({}).cache, {
    trace: true,
    responses: { fields: ['site'], scope: () => 1 },
  })
  const cache = new Map()
  for (const site of ['red', 'blue']) {
    const server = new ApolloServer({ schema, cache, rootValue: { site }, plugins: [plugin] })
    for (const outcome of ['miss', 'hit']) {
      const result = (await server.executeOperation({ query: '{ site }' })).body.singleResult
      expect([result.data.site, outcomeOf(result)]).toEqual([site, outcome])
    }
    await server.stop()
  }
})

test('Apollo’s rootValue function finds the query’s fields and fragments on a hit too', async () => {
  const seen = []
  const rootValue = (document) => {
    const names = getOperationAST(document).selectionSet.selections.map(({ name }) => name.value)
    seen.push([...names, document.definitions.length])
  }
  const { ask, seen: resolvers } = await setUp(apollo, { config: { rootValue } })
  const query =
    'query($id: ID! = 1) { user(id: $id) { id } ...F } fragment F on Query { user(id: $id) { name } }'
  await ask(query)
  expect([await ask(query), resolvers.runs]).toEqual([{ user: { id: '1', name: 'v1' }, cache: 'hit' }, 1])
  expect(seen).toEqual([
    ['user', 'F', 2],
    ['user', 'F', 2],
  ])
})

test('a persisted query hits on Apollo, beside an inline trace', async () => {
  const { server } = await setUp(apollo, { config: { plugins: [ApolloServerPluginInlineTrace()] } })
  const extensions = {
    persistedQuery: { version: 1, sha256Hash: createHash('sha256').update(NAME).digest('hex') },
  }
  const headers = { 'content-type': 'application/json', 'apollo-federation-include-trace': 'ftv1' }
  await server.post({ query: NAME, extensions })
  const result = await (await server.request({ extensions }, { headers })).json()
  expect([result.data, outcomeOf(result)]).toEqual([{ user: { name: 'v1' } }, 'hit'])
  expect(result.extensions.ftv1).toEqual(expect.any(String))
})

test('a query that Yoga has cancelled leaves nothing behind', async () => {
  const ended = gate()
  const watch = { onExecute: ({ args }) => args.signal.addEventListener('abort', () => ended.open()) }
  const config = { plugins: [useExecutionCancellation(), watch] }
  const { server, db, ask } = await setUp(yoga, { config })
  const paused = db.pauseNext()
  const abort = new AbortController()
  const cancelled = server.request({ query: NAME }, { signal: abort.signal })
  await paused.reached
  abort.abort()
  await expect(cancelled).rejects.toThrow('aborted')
  await ended.pass()
  paused.open()
  const user = { name: 'v1' }
  expect([await ask(NAME), await ask(NAME)]).toEqual([
    { user, cache: 'miss' },
    { user, cache: 'hit' },
  ])
})

describe.each([
  ['Apollo', apollo],
  ['Yoga', yoga],
])('on %s', (_name, start) => {
  test('bad variables and operation names get the same refusal once the query is cached', async () => {
    const { server, ask } = await setUp(start, start === apollo ? { config: { nodeEnv: 'production' } } : {})
    const query = 'query A($id: ID!) { user(id: $id) { name } } query B { secret }'
    const bad = [
      { operationName: 'A' },
      { operationName: 'A', variables: { id: {} } },
      { operationName: 'C', variables: { id: 1 } },
      { variables: { id: 1 } },
    ]
    const refusals = () =>
      Promise.all(
        bad.map(async (body) => {
          const response = await server.request({ query, ...body })
          return [response.status, (await response.json()).errors[0].message]
        }),
      )
    const before = await refusals()
    await ask(query, { id: 1 }, 'A')
    expect((await ask(query, { id: 1 }, 'A')).cache).toBe('hit')
    expect(await refusals()).toEqual(before)
  })

  test('a plugin may give one viewer another document', async () => {
    let isLimited = false
    const limit = (holder) =>
      void (isLimited && Object.assign(holder, { document: parse('{ user(id: 1) { id } }') }))
    const plugin =
      start === apollo
        ? { requestDidStart: async () => ({ executionDidStart: async (request) => limit(request) }) }
        : { onExecute: ({ args }) => limit(args) }
    const { ask } = await setUp(start, { config: { plugins: [plugin] } })
    const seen = []
    for (isLimited of [false, true, false, true]) {
      const { user, cache } = await ask(NAME)
      seen.push(`${Object.keys(user)} ${cache}`)
    }
    expect(seen).toEqual(['name miss', 'id miss', 'name hit', 'id hit'])
  })

  test.each([
    ['a session that does not exist', async (cache) => (await cache.forRequest()).user.load(99)],
    [
      'a session from the source',
      async (cache) => (await cache.forRequest({}, { read: 'source-first' })).user.load(2),
    ],
    ['several sessions', async (cache) => (await cache.forRequest()).user.loadMany([2, 99])],
  ])('another request may read %s while a query runs', async (_what, readSession) => {
    const { cache, probes, probe } = await setUp(start)
    const held = gate()
    probes.slow = async ({ loaders }) => (await loaders.user.load(1).finally(held.pass)).name
    const first = probe('slow')
    await held.reached
    await readSession(cache)
    held.open()
    expect([await first, (await probe('slow')).cache]).toEqual([{ probe: 'v1', cache: 'miss' }, 'hit'])
  })
})
