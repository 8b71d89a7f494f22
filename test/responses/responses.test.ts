import { makeExecutableSchema } from '@graphql-tools/schema'
import { defineLoader } from 'freshloader'
import { apolloPlugin } from 'freshloader/apollo'
import { parse } from 'graphql'
import { describe, expect, test } from 'vitest'
import { apollo, yoga } from '../graphql/servers.js'
import { cachingExecutor } from '../support/executor.js'
import { local, readMany } from '../support/local.js'
import { users } from '../support/source.js'
import { NAME, setUp, typeDefs } from './responder.js'

describe.each([
  ['Apollo', apollo],
  ['Yoga', yoga],
])('cached responses on %s', (_name, start) => {
  test('a response that caught a missing scope is not served to a viewer who has one', async () => {
    const { viewer, probe } = await setUp(start)
    viewer.tenant = undefined
    expect(await probe('plan or none')).toEqual({ probe: 'none', cache: 'miss', notCached: 'failed read' })
    viewer.tenant = 'red'
    expect(await probe('plan or none')).toEqual({ probe: 'red', cache: 'miss' })
  })

  test('documents that differ only in a value, an alias or their nesting have their own responses', async () => {
    const { ask } = await setUp(start)
    for (const query of [
      NAME,
      '{ user(id: 2) { name } }',
      '{ user(id: 1) { name: id } }',
      '{ user(id: 1) { name id } }',
      '{ user(id: 1) { name } __typename }',
      '{ user(id: 1) { name __typename } }',
    ]) {
      expect([(await ask(query)).cache, (await ask(`${query} # again`)).cache]).toEqual(['miss', 'hit'])
    }
  })

  test('a repeat runs no resolver, until another server invalidates what it read', async () => {
    const { db, writer, seen, ask } = await setUp(start)
    expect(await ask(NAME)).toEqual({ user: { name: 'v1' }, cache: 'miss' })
    await writer.invalidate({ user: 2 })
    expect([await ask(NAME), seen.runs]).toEqual([{ user: { name: 'v1' }, cache: 'hit' }, 1])
    db.put({ id: 1, name: 'v2' })
    await writer.invalidate({ user: 1 })
    expect(await ask(NAME)).toEqual({ user: { name: 'v2' }, cache: 'miss' })
  })

  test.each([
    [
      'an empty list',
      '{ members(team: 2) { name } }',
      { id: 3, name: 'new', team: 2 },
      { members: 2 },
      { members: [{ name: 'new' }] },
    ],
    [
      'a missing row',
      '{ user(id: 3) { name } }',
      { id: 3, name: 'new' },
      { user: 3 },
      { user: { name: 'new' } },
    ],
    [
      'a row of a list, whose ID was not selected',
      '{ members(team: 1) { name } }',
      { id: 2, team: 2 },
      { user: 2 },
      { members: [{ name: 'v1' }] },
    ],
  ])('it depends on %s', async (_what, query, row, targets, expected) => {
    const { db, writer, ask } = await setUp(start)
    await ask(query)
    db.put(row)
    await writer.invalidate(targets)
    expect(await ask(query)).toEqual({ ...expected, cache: 'miss' })
  })

  test('it is kept apart by variables, operation, scope and the scopes of what it read', async () => {
    const { viewer, ask, probe } = await setUp(start)
    const query = 'query A($id: ID!) { user(id: $id) { id } } query B($id: ID!) { user(id: $id) { name } }'
    const answers = []
    for (const [id, name] of [
      [1, 'A'],
      [2, 'A'],
      [1, 'B'],
      [1, 'A'],
    ])
      answers.push(await ask(query, { id }, name))
    expect(answers.map(({ user, cache }) => `${user.id ?? user.name} ${cache}`)).toEqual([
      '1 miss',
      '2 miss',
      'v1 miss',
      '1 hit',
    ])

    const seen = []
    for (const [role, tenant] of [
      ['guest', 'red'],
      ['guest', 'blue'],
      ['admin', 'blue'],
      ['guest', 'red'],
    ]) {
      Object.assign(viewer, { role, tenant })
      for (const kind of ['role', 'plan']) seen.push(Object.values(await probe(kind)).join(' '))
    }
    expect(seen).toEqual([
      'guest miss',
      'red miss',
      'guest hit',
      'blue miss',
      'admin miss',
      'blue miss',
      'guest hit',
      'red hit',
    ])
  })

  test('the order of a JSON variable counts, because its resolver can see it', async () => {
    const { probes, ask } = await setUp(start)
    probes.order = (_, input) => Object.keys(input).join()
    const sort = (input) => ask('query($input: Any) { probe(kind: "order", input: $input) }', { input })
    expect([
      await sort({ age: 1, name: 1 }),
      await sort({ name: 1, age: 1 }),
      await sort({ age: 1, name: 1 }),
    ]).toEqual([
      { probe: 'age,name', cache: 'miss' },
      { probe: 'name,age', cache: 'miss' },
      { probe: 'age,name', cache: 'hit' },
    ])
  })

  test('a response over a limit is not cached', async () => {
    const limits = { maxValueBytes: 2000, maxDependencies: 3 }
    const { probes, probe, ask } = await setUp(start, { cacheOptions: { limits } })
    probes.long = () => 'x'.repeat(2000)
    probes.wide = () => Array.from({ length: 100 }, () => ({}))
    const answers = [await probe('long'), await probe('wide'), await ask('{ members(team: 1) { id } }')]
    expect(answers.map(({ notCached }) => notCached)).toEqual(['too large', 'too large', 'too large'])
  })

  test('each reason for not caching is in the trace', async () => {
    const { clock, db, viewer, ask, probe } = await setUp(start)
    const twice = async (run) => [(await run()).notCached, (await run()).notCached]
    await ask(NAME)
    db.failure = new Error('down')
    for (const reason of [
      'errors',
      'not JSON',
      'unshared loader',
      'primed value',
      'uncached value',
      'failed read',
      'invalidated',
    ])
      expect(await twice(() => probe(reason))).toEqual([reason, reason])
    for (const [query, reason] of [
      ['mutation { touch }', 'not a query'],
      ['{ user: secret }', 'unlisted field'],
      ['{ ... on Query { ...F } } fragment F on Query { secret @skip(if: true) }', 'unlisted field'],
    ])
      expect(await twice(() => ask(query))).toEqual([reason, reason])
    await clock.advance(600_000)
    expect(await twice(() => ask(NAME))).toEqual(['stale value', 'stale value'])
    viewer.role = undefined
    expect(await twice(() => probe('date'))).toEqual(['no scope', 'no scope'])
  })

  test('a read mode, or a scope that throws, runs the query', async () => {
    const { ask } = await setUp(start, { options: { read: 'skip-memory' } })
    expect((await ask(NAME)).notCached).toBe('read mode')
    const broken = await setUp(start, { responses: { scope: () => JSON.parse('{') } })
    expect([await broken.ask(NAME), broken.world.errors]).toMatchObject([
      { user: { name: 'v1' }, notCached: 'bad key' },
      [{ code: 'CALLBACK_FAILED' }],
    ])
  })

  test.each([
    ['its ttl', '10s', 10_000],
    ['its input', '1h', 300_000],
  ])('it ends with %s', async (_what, ttl, life) => {
    const { clock, probes, probe } = await setUp(start, { responses: { ttl } })
    probes.name = async ({ loaders }) => (await loaders.user.get(1)).name
    await probe('name')
    await clock.advance(life - 1)
    expect((await probe('name')).cache).toBe('hit')
    await clock.advance(1)
    expect((await probe('name')).cache).toBe('miss')
  })

  test('the audit finds what a resolver read past the loaders, and nothing else', async () => {
    const { world, cache, seen, ask, probe } = await setUp(start, { cacheOptions: { audit: 1 } })
    const askAll = () => Promise.all([probe('outside'), probe('date'), probe('plan'), ask(NAME)])
    await askAll()
    seen.outside = 'v2'
    expect((await askAll())[0]).toEqual({ probe: 'v1', cache: 'hit' })
    await cache.audited()
    expect(world.errors).toMatchObject([{ code: 'STALE_ENTRY', loader: '$responses' }])
    expect((await probe('outside')).probe).toBe('v2')
  })
})

describe('on Apollo', () => {
  test('other plugins run on a hit and cannot change what is cached, and cache headers stay', async () => {
    const decorate = {
      requestDidStart: async () => ({
        async willSendResponse({ response: { body } }) {
          body.singleResult.data.user.name += '!'
          body.singleResult.extensions = { ...body.singleResult.extensions, mine: true }
        },
      }),
    }
    const { server, seen } = await setUp(apollo, { config: { plugins: [decorate] } })
    for (let round = 0; round < 3; round++) {
      const response = await server.request({ query: NAME })
      expect(response.headers.get('cache-control')).toBe('max-age=30, public')
      expect(await response.json()).toMatchObject({
        data: { user: { name: 'v1!' } },
        extensions: { mine: true },
      })
    }
    expect(seen.runs).toBe(1)
  })

  test('bad options are refused at start-up', async () => {
    await expect(setUp(apollo, { responses: { fields: ['usr'] } })).rejects.toThrow('Did you mean "user"')
    await expect(setUp(apollo, { cacheOptions: { memory: false } })).rejects.toThrow('memory: false')
    expect(() => apolloPlugin(local({}).cache, { responses: { fields: [] } })).toThrow('responses.scope')
  })
})

test.each([1, 2])(
  'endless distinct queries, each sent %i times, stay in the budget and leave hot rows alone',
  async (times) => {
    const db = users(180)
    const { cache } = local({ user: defineLoader({ fetch: db.fetch }) }, { memory: { maxEntries: 200 } })
    const ids = db.all().map(({ id }) => id)
    for (const _ of [1, 2]) await readMany(cache, 'user', ids)
    const execute = cachingExecutor(cache, makeExecutableSchema({ typeDefs }))
    let runs = 0
    const root = { user: ({ id }, { loaders }) => ++runs && loaders.user.get(id) }
    const ask = (n) => execute(`{ a${n}: user(id: 1) { name } }`, root)
    for (let n = 0; n < 1000; n++) for (let time = 0; time < times; time++) await ask(n)
    await readMany(cache, 'user', ids)
    expect(db.calls).toHaveLength(1)

    runs = 0
    for (let n = 900; n < 1000; n++) await ask(n)
    expect(runs).toBeGreaterThanOrEqual(80)
    for (const _ of [1, 2, 3]) await ask('new')
    runs = 0
    await ask('new')
    expect(runs).toBe(0)
  },
)

test('documents that a plugin has made from one operation, with other fragments, have their own responses', async () => {
  const document = parse('{ ...Root } fragment Root on Query { user(id: 1) { name } }')
  let fragment = 'user(id: 1) { name }'
  const rewrite = {
    onParse: ({ setParsedDocument }) =>
      setParsedDocument({
        ...document,
        definitions: [
          document.definitions[0],
          ...parse(`fragment Root on Query { ${fragment} }`).definitions,
        ],
      }),
  }
  const { ask } = await setUp(yoga, { config: { plugins: [rewrite] } })
  expect(await ask('# first')).toEqual({ user: { name: 'v1' }, cache: 'miss' })
  fragment = 'user(id: 2) { id }'
  expect(await ask('# second')).toEqual({ user: { id: '2' }, cache: 'miss' })
  fragment = 'secret'
  expect((await ask('# third')).notCached).toBe('unlisted field')
})
