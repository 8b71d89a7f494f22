import { apolloContext } from 'freshloader/apollo'
import { liveLoaders } from 'freshloader/graphql'
import { parse } from 'graphql'
import { describe, expect, test } from 'vitest'
import { apollo, yoga } from '../graphql/servers.js'
import { cachingEnvelop } from '../support/executor.js'
import { gate } from '../support/gate.js'
import { read } from '../support/local.js'
import { NAME, setUp } from './responder.js'

/** Asks twice, renames the user on another server, and asks again. */
async function aroundWrite({ db, writer, probe }, kind) {
  const answers = [await probe(kind), await probe(kind)]
  db.put({ id: 1, name: 'v2' })
  await writer.invalidate({ user: 1 })
  return [...answers, await probe(kind)].map(
    (answer) => `${answer.probe} ${answer.notCached ?? answer.cache}`,
  )
}

const FOLLOWED = ['v1 miss', 'v1 hit', 'v2 miss']
const REFUSED = ['v1 other loaders', 'v1 other loaders', 'v2 other loaders']

const loadViewer = async (context) => {
  context.me = await context.loaders.user.get(1)
}

test.each([
  ['onExecute', yoga, { onExecute: ({ args }) => loadViewer(args.contextValue) }],
  ['requestDidStart', apollo, { requestDidStart: ({ contextValue }) => loadViewer(contextValue) }],
  [
    'didResolveOperation',
    apollo,
    {
      requestDidStart: async ({ contextValue }) => ({ didResolveOperation: () => loadViewer(contextValue) }),
    },
  ],
])('what a plugin reads in %s is an input of the response', async (_hook, start, plugin) => {
  const made = await setUp(start, { config: { plugins: [plugin] } })
  made.probes.me = ({ me }) => me.name
  expect(await aroundWrite(made, 'me')).toEqual(FOLLOWED)
})

test.each([
  ['earlier', REFUSED],
  ['plugins', FOLLOWED],
])('what a plugin in %s reads from apolloContext leaves no response stale', async (place, expected) => {
  const plugin = { requestDidStart: ({ contextValue }) => loadViewer(contextValue) }
  const start = (cache, schema, options, context) =>
    apollo(
      cache,
      schema,
      options,
      apolloContext(cache, () => context),
      { [place]: [plugin] },
    )
  const made = await setUp(start)
  made.probes.me = ({ me }) => me.name
  expect(await aroundWrite(made, 'me')).toEqual(expected)
})

test('an input may be what a resolver reads through loaders that a plugin kept from before the operation', async () => {
  const plugin = {
    requestDidStart: async ({ contextValue }) =>
      void Object.assign(contextValue, { kept: contextValue.loaders }),
  }
  const made = await setUp(apollo, { config: { plugins: [plugin] } })
  made.probes.kept = async ({ kept }) => (await kept.user.get(1)).name
  expect(await aroundWrite(made, 'kept')).toEqual(FOLLOWED)
})

describe.each([
  ['Apollo', apollo],
  ['Yoga', yoga],
])('on %s', (_name, start) => {
  test.each([
    ['liveLoaders', (cache) => liveLoaders(cache).user.get(1)],
    ['a request of its own', (cache) => read(cache, 'user', 1)],
    ['refresh', async (cache) => (await cache.refresh('user', 1)).value],
    ['peek', async (cache, db) => (await cache.peek('user', 1)).value ?? db.all()[0]],
  ])('a response is not cached if a resolver reads through %s', async (_how, user) => {
    const made = await setUp(start)
    made.probes.stray = async () => (await user(made.cache, made.db)).name
    expect(await aroundWrite(made, 'stray')).toEqual(REFUSED)
  })

  test('other operations may read while a query runs', async () => {
    const { db, ask } = await setUp(start)
    const paused = db.pauseNext()
    const first = ask(NAME)
    await paused.reached
    await ask('{ secret user(id: 2) { name } }')
    paused.open()
    expect(await first).toEqual({ user: { name: 'v1' }, cache: 'miss' })
  })

  test('a response that gave up waiting for a read is not cached', async () => {
    const { db, cache, probes, probe } = await setUp(start)
    await read(cache, 'user', 1)
    const paused = db.pauseNext()
    const patience = gate()
    probes.race = ({ loaders }) => {
      const [user] = [1, 2].map((id) => loaders.user.load(id))
      return Promise.race([user, patience.pass().then(() => 'late')])
    }
    const answer = probe('race')
    await paused.reached
    patience.open()
    expect(await answer).toEqual({ probe: 'late', cache: 'miss', notCached: 'unfinished read' })
    paused.open()
  })

  test('the audit also finds the stale input of a response, and leaves its other inputs alone', async () => {
    const { world, db, cache, ask } = await setUp(start, { cacheOptions: { audit: 1 } })
    const query = '{ user(id: 1) { name } other: user(id: 2) { name } }'
    await ask(query)
    db.put({ id: 1, name: 'v2' })
    await ask(query)
    await cache.audited()
    expect(world.errors).toContainEqual(expect.objectContaining({ code: 'STALE_ENTRY', loader: 'user' }))
    expect([(await cache.peek('user', 2)).status, (await ask(query)).user.name]).toEqual(['hit', 'v2'])
  })

  test('any object with toJSON is kept as its JSON', async () => {
    const { probes, probe } = await setUp(start)
    probes.plain = () => ({ toJSON: () => 'text' })
    await probe('plain')
    expect(await probe('plain')).toEqual({ probe: 'text', cache: 'hit' })
  })

  test('a key "$" in JSON is data, and counts towards the size', async () => {
    const { probes, probe } = await setUp(start, { cacheOptions: { limits: { maxValueBytes: 4000 } } })
    const odd = { $: 'Buffer', v: { toString: 1 } }
    probes.odd = () => odd
    probes.large = () => ({ $: {}, items: Array.from({ length: 100 }, () => ({})) })
    await probe('odd')
    expect([await probe('odd'), (await probe('large')).notCached]).toEqual([
      { probe: odd, cache: 'hit' },
      'too large',
    ])
  })
})

test.each([
  ['its context', (context) => context],
  ['a copy of its context', (context) => ({ ...context })],
])('neither response is cached if a resolver runs a query with %s', async (_what, contextOf) => {
  const made = await setUp(yoga)
  const { execute } = cachingEnvelop(made.cache, made.schema)()
  made.probes.nested = async (context) => {
    const outer = context.loaders
    const contextValue = Object.assign(contextOf(context), { outer })
    const { data } = await execute({
      schema: made.schema,
      document: parse('{ probe(kind: "inner") }'),
      contextValue,
    })
    return data.probe
  }
  made.probes.inner = async ({ outer }) => (await outer.user.get(1)).name
  expect(await aroundWrite(made, 'nested')).toEqual(REFUSED)
})

test('operations that take turns on one context, as on a socket, are cached', async () => {
  const { cache, schema, seen } = await setUp(yoga)
  const { execute } = cachingEnvelop(cache, schema)()
  const args = { schema, document: parse(NAME), contextValue: {} }
  for (const _ of [1, 2, 3]) expect((await execute(args)).data).toEqual({ user: { name: 'v1' } })
  expect(seen.runs).toBe(1)
})
