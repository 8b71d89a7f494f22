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

test.each(['earlier', 'plugins'])(
  'what a plugin in %s reads from apolloContext is an input',
  async (place) => {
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
    expect(await aroundWrite(made, 'me')).toEqual(FOLLOWED)
  },
)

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
    ['peek, which finds it', async (cache) => (await cache.peek('user', 1)).value ?? read(cache, 'user', 1)],
  ])('what a resolver reads through %s is an input', async (_how, user) => {
    const made = await setUp(start)
    await read(made.cache, 'user', 1)
    made.probes.stray = async () => (await user(made.cache)).name
    const [first, second, third] = await aroundWrite(made, 'stray')
    expect([first, second, third.split(' ')[0]]).toEqual(['v1 miss', 'v1 hit', 'v2'])
  })

  test('a value that another request remembers from before a write is not kept', async () => {
    const { cache, db, writer, probes, probe } = await setUp(start)
    let own = await cache.forRequest()
    await own.user.load(1)
    probes.stray = async () => (await own.user.load(1)).name
    db.put({ id: 1, name: 'v2' })
    await writer.invalidate({ user: 1 })
    expect(await probe('stray')).toEqual({ probe: 'v1', cache: 'miss', notCached: 'invalidated' })
    own = await cache.forRequest()
    expect((await probe('stray')).probe).toBe('v2')
  })

  test('a scoped read through liveLoaders keeps the tenants apart', async () => {
    const { cache, viewer, probes, probe } = await setUp(start)
    probes.stray = (context) => liveLoaders(cache, context).plan.get(1)
    const seen = []
    for (viewer.tenant of ['red', 'blue', 'red']) seen.push(Object.values(await probe('stray')).join(' '))
    expect(seen).toEqual(['red miss', 'blue miss', 'red hit'])
  })

  test('other requests may read their sessions while a query runs, even if those reads have not ended', async () => {
    const { cache, db, probes, probe } = await setUp(start)
    const held = gate()
    probes.slow = async ({ loaders }) => (await loaders.user.load(1).finally(held.pass)).name
    const first = probe('slow')
    await held.reached
    await read(cache, 'user', 2)
    await liveLoaders(cache, { viewer: { tenant: 'other' } }).plan.get(1)
    const paused = db.pauseNext()
    const unfinished = read(cache, 'user', 3)
    await paused.reached
    held.open()
    expect([await first, await probe('slow')]).toEqual([
      { probe: 'v1', cache: 'miss' },
      { probe: 'v1', cache: 'hit' },
    ])
    paused.open()
    await unfinished
  })

  test.each([
    ['a loader that caches nothing', (cache, db) => read(cache, 'brief', 1).then(() => db.all()[0])],
    ['an unshared loader', (cache, db) => read(cache, 'own', 1).then(() => db.all()[0])],
    ['refresh', async (cache) => (await cache.refresh('user', 1)).value],
    ['peek, which finds nothing', async (cache, db) => (await cache.peek('user', 1)).value ?? db.all()[0]],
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
