import { buildSchema, execute, GraphQLError } from 'graphql'
import { describe, expect, test } from 'vitest'
import { apollo, socket, yoga } from '../graphql/servers.js'
import { flush } from '../support/clock.js'
import { local } from '../support/local.js'
import { NAME, setUp } from './responder.js'

const hooks = (listener) => ({ requestDidStart: async () => listener })
const REFUSAL = { errors: [new GraphQLError('refused')] }

describe.each(['earlier', 'plugins'])('a plugin in %s', (place) => {
  const refuse = async (isRefused) => {
    await flush()
    if (isRefused()) throw new GraphQLError('refused')
  }
  const logger = { ...console, error() {} }

  test.each([
    ['didResolveOperation', apollo, (isRefused) => hooks({ didResolveOperation: () => refuse(isRefused) })],
    ['executionDidStart', apollo, (isRefused) => hooks({ executionDidStart: () => refuse(isRefused) })],
    [
      'responseForOperation',
      apollo,
      (isRefused) =>
        hooks({
          responseForOperation: async ({ response }) =>
            isRefused() ? { http: response.http, body: { kind: 'single', singleResult: REFUSAL } } : null,
        }),
    ],
    ['onExecute', yoga, (isRefused) => ({ onExecute: () => refuse(isRefused) })],
    [
      'a wrapper of the executor',
      yoga,
      (isRefused) => ({
        onExecute: ({ executeFn, setExecuteFn }) =>
          setExecuteFn((args) => (isRefused() ? REFUSAL : executeFn(args))),
      }),
    ],
    [
      'an executor for that user',
      yoga,
      (isRefused) => ({
        onExecute: ({ setExecuteFn }) => void (isRefused() && setExecuteFn(() => ({ data: { user: null } }))),
      }),
    ],
  ])('refuses one user in %s, on a hit as on a miss', async (_hook, start, pluginOf) => {
    let isRefused = false
    const config = { [place]: [pluginOf(() => isRefused)], ...(start === apollo && { logger }) }
    const { server, seen } = await setUp(start, { config })
    const names = []
    for (isRefused of [true, false, true, false, true]) names.push((await server.run(NAME)).data?.user?.name)
    expect([names, seen.runs]).toEqual([[undefined, 'v1', undefined, 'v1', undefined], 1])
  })

  test('sees the real document in every hook of a hit, and the hit in the metrics', async () => {
    const seen = []
    const look = ({ document }) => void seen.push(document.definitions[0].selectionSet.selections.length)
    const plugin = hooks({
      async executionDidStart(request) {
        look({ ...request })
        await flush()
        look({ ...request })
        return { executionDidEnd: async () => look(request) }
      },
      willSendResponse: async (request) => void seen.push(request.metrics.responseCacheHit),
    })
    const { ask } = await setUp(apollo, { config: { [place]: [plugin] } })
    expect([(await ask(NAME)).cache, (await ask(NAME)).cache]).toEqual(['miss', 'hit'])
    expect(seen).toEqual([1, 1, 1, undefined, 1, 1, 1, true])
  })

  test('may settle the scope as late as executionDidStart', async () => {
    let role = 'admin'
    const plugin = hooks({
      async executionDidStart({ contextValue }) {
        await flush()
        contextValue.viewer = { role }
      },
    })
    const { probes, probe } = await setUp(apollo, { config: { [place]: [plugin] } })
    probes.role = ({ viewer }) => viewer.role
    const seen = []
    for (role of ['admin', 'guest', 'admin']) seen.push(Object.values(await probe('role')).join(' '))
    expect(seen).toEqual(['admin miss', 'guest miss', 'admin hit'])
  })

  test.each([
    ['a new root', (tenant) => ({ tenant })],
    ['a new root with a function', (tenant) => ({ tenant: () => tenant })],
    ['a new instance', (tenant) => Object.create({ tenant })],
    [
      'a shared root that it writes to',
      (
        (root) => (tenant) =>
          Object.assign(root, { tenant })
      )({}),
    ],
  ])('gets its own answer if it gives Envelop %s', async (_what, rootOf) => {
    let tenant = 'red'
    const plugin = { onExecute: ({ args }) => void Object.assign(args, { rootValue: rootOf(tenant) }) }
    const responses = { fields: ['tenant'], scope: () => 'public' }
    const schema = buildSchema('type Query { tenant: String }')
    const server = await yoga(local({}).cache, schema, { responses }, {}, { [place]: [plugin] })
    const seen = []
    for (tenant of ['red', 'blue', 'red']) seen.push((await server.run('{ tenant }')).data.tenant)
    expect(seen).toEqual(['red', 'blue', 'red'])
  })
})

test('a wrapper that is listed before a replaced executor does not stop the cache', async () => {
  const wrap = { onExecute: ({ executeFn, setExecuteFn }) => setExecuteFn((args) => executeFn(args)) }
  const replace = { onExecute: ({ setExecuteFn }) => setExecuteFn((args) => execute(args)) }
  const { ask } = await setUp(yoga, { config: { earlier: [wrap, replace, wrap] } })
  expect([(await ask(NAME)).cache, (await ask(NAME)).cache]).toEqual(['miss', 'hit'])
})

test.each([
  ['a header', (http) => http.headers.set('cache-control', 'private, no-cache')],
  ['a cookie', (http) => http.headers.set('set-cookie', 'id=1')],
  ['a header that this request has already', (http) => http.headers.set('vary', 'cookie')],
  ['no header in place of one', (http) => http.headers.delete('vary')],
  ['the status', (http) => Object.assign(http, { status: 202 })],
])('a response is not kept on Apollo if a resolver sets %s', async (_what, write) => {
  const plugin = {
    async requestDidStart({ contextValue, response }) {
      response.http.headers.set('vary', 'cookie')
      contextValue.http = response.http
    },
  }
  const { probes, probe } = await setUp(apollo, { config: { plugins: [plugin] } })
  probes.head = ({ http }) => Boolean(write(http))
  expect([(await probe('head')).notCached, (await probe('head')).notCached]).toEqual(['headers', 'headers'])
})

describe('a schema that comes with the request, and lacks a field that the options name', () => {
  const small = buildSchema('type Query { text: String }')
  const mutations = { rename: () => ({}) }

  test('is served on Yoga, and reported once', async () => {
    const { cache, errors } = local({})
    const options = { trace: true, mutations, responses: { fields: ['text', 'user'], scope: () => 'public' } }
    const large = buildSchema('type Query { text: String, user: String } type Mutation { rename: Boolean }')
    let schema = small
    const server = await yoga(cache, undefined, options, {}, { schema: () => schema })
    const seen = []
    for (schema of [small, large, small, large])
      seen.push((await server.run('{ text }')).extensions.freshloader.response.cache)
    expect(seen).toEqual(['miss', 'miss', 'hit', 'hit'])
    expect(errors.map(({ message }) => message)).toEqual([
      expect.stringContaining('a rule for "rename"'),
      expect.stringContaining('"responses.fields" has "user"'),
    ])
  })

  test('still fails at start-up if it is the only one', async () => {
    await expect(yoga(local({}).cache, small, { mutations })).rejects.toThrow('no such mutation')
    await expect(socket(local({}).cache, small, { mutations })).rejects.toThrow('no such mutation')
  })
})
