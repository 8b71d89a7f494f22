import { buildSchema, execute } from 'graphql'
import { describe, expect, test } from 'vitest'
import { apollo, yoga } from '../graphql/servers.js'
import { flush } from '../support/clock.js'
import { local } from '../support/local.js'
import { NAME, setUp } from './responder.js'

describe('on Apollo', () => {
  test.each([
    [{ maxAge: 0 }, 'no-store', 2],
    [{ maxAge: 300, scope: 'PRIVATE' }, 'max-age=300, private', 3],
  ])(
    'the cache policy %j that a plugin sets for one request holds for it alone',
    async (policy, header, runs) => {
      let own = {}
      const plugin = {
        requestDidStart: async () => ({
          didResolveOperation: async ({ overallCachePolicy }) => overallCachePolicy.restrict(own),
        }),
      }
      const { server, seen } = await setUp(apollo, { config: { plugins: [plugin] } })
      const headers = []
      for (own of [policy, {}, policy, {}])
        headers.push((await server.request({ query: NAME })).headers.get('cache-control'))
      expect([headers, seen.runs]).toEqual([
        [header, 'max-age=30, public', header, 'max-age=30, public'],
        runs,
      ])
    },
  )

  describe.each(['earlier', 'plugins'])('with executionDidEnd in %s', (place) => {
    const setUpWith = (hook) => {
      const plugin = {
        requestDidStart: async () => ({
          executionDidStart: async ({ response }) => ({ executionDidEnd: async () => hook(response) }),
        }),
      }
      return setUp(apollo, { config: { [place]: [plugin] } })
    }

    test.each([
      ['edits the data', ({ body }) => Object.assign(body.singleResult.data.user, { name: 'hidden' })],
      [
        'edits it after a wait',
        (response) =>
          flush().then(() => Object.assign(response.body.singleResult.data.user, { name: 'hidden' })),
      ],
      [
        'replaces the body',
        (response) =>
          Object.assign(response, {
            body: { kind: 'single', singleResult: { data: { user: { name: 'hidden' } } } },
          }),
      ],
    ])('it runs on a hit too, and for its own request alone, if it %s', async (_what, edit) => {
      let isEditing = true
      const { ask } = await setUpWith((response) => isEditing && edit(response))
      const answers = [await ask(NAME), await ask(NAME)]
      isEditing = false
      expect([...answers, await ask(NAME)]).toEqual([
        { user: { name: 'hidden' }, cache: 'miss' },
        { user: { name: 'hidden' }, cache: 'hit' },
        { user: { name: 'v1' }, cache: 'hit' },
      ])
    })

    test('the extensions that it adds are those of its own request', async () => {
      let count = 0
      const { server, seen } = await setUpWith(({ body }) =>
        Object.assign(body.singleResult, { extensions: { mine: ++count } }),
      )
      const extensions = [(await server.run(NAME)).extensions, (await server.run(NAME)).extensions]
      expect([extensions, seen.runs]).toMatchObject([[{ mine: 1 }, { mine: 2 }], 1])
    })

    test('a response is cached if it only looks', async () => {
      const { ask } = await setUpWith(({ body }) => JSON.stringify(body))
      expect([(await ask(NAME)).cache, (await ask(NAME)).cache]).toEqual(['miss', 'hit'])
    })
  })

  test('an earlier plugin’s extensions in willSendResponse are its own on a miss and on a hit', async () => {
    let count = 0
    const willSendResponse = async ({ response }) => {
      response.body.singleResult.extensions = { count: ++count }
    }
    const earlier = [{ requestDidStart: async () => ({ willSendResponse }) }]
    const { server, seen } = await setUp(apollo, { config: { earlier } })
    const extensions = [(await server.run(NAME)).extensions, (await server.run(NAME)).extensions]
    expect([extensions, seen.runs]).toMatchObject([[{ count: 1 }, { count: 2 }], 1])
  })

  test.each([
    ['rootValue', (text) => ({ rootValue: { text } })],
    ['fieldResolver', (text) => ({ fieldResolver: (_, ...rest) => text(...rest) })],
  ])('the audit runs a query with the server’s %s, and with cache hints', async (_option, configOf) => {
    const { cache, errors } = local({}, { audit: 1 })
    let outside = 'v1'
    const text = (_args, _context, info) => {
      info.cacheControl.setCacheHint({ maxAge: 5 })
      return outside
    }
    const responses = { fields: ['text'], scope: () => 'public' }
    const server = await apollo(
      cache,
      buildSchema('type Query { text: String }'),
      { responses },
      {},
      configOf(text),
    )
    const audit = async () => {
      expect(await server.run('{ text }')).toEqual({ data: { text: 'v1' } })
      await cache.audited()
      return errors.map(({ code }) => code)
    }
    expect([await audit(), await audit()]).toEqual([[], []])
    outside = 'v2'
    expect(await audit()).toEqual(['STALE_ENTRY'])
  })
})

describe('on Yoga', () => {
  const replace = { onExecute: ({ setExecuteFn }) => setExecuteFn(execute) }

  test('an executor goes before the plugin, and what wraps the execution after it runs on a hit', async () => {
    let wrapped = 0
    const wrap = {
      onExecute: ({ executeFn, setExecuteFn }) => setExecuteFn((args) => ++wrapped && executeFn(args)),
    }
    const { ask } = await setUp(yoga, { config: { earlier: [replace], plugins: [wrap] } })
    expect([(await ask(NAME)).cache, (await ask(NAME)).cache, wrapped]).toEqual(['miss', 'hit', 2])
  })

  test('the audit runs a query through an earlier plugin’s executor', async () => {
    const hide = { onExecute: ({ setExecuteFn }) => setExecuteFn(() => ({ data: { user: null } })) }
    const { world, cache, ask } = await setUp(yoga, {
      cacheOptions: { audit: 1 },
      config: { earlier: [hide] },
    })
    const verdicts = []
    cache.observe((event) => event.type === 'audit' && verdicts.push(event.outcome))
    await ask(NAME)
    await ask(NAME)
    await cache.audited()
    expect([verdicts, world.errors]).toEqual([['fresh'], []])
  })

  test('the trace says when a later executor has taken the place of the cache', async () => {
    const { ask } = await setUp(yoga, { config: { plugins: [replace] } })
    expect(await ask(NAME)).toEqual({ user: { name: 'v1' }, cache: 'miss', notCached: 'plugin order' })
  })
})
