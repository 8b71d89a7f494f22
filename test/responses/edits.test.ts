import { inspect } from 'node:util'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { apollo, apolloWithText, yoga } from '../graphql/servers.js'
import { NAME, setUp } from './responder.js'

const QUERY = '{ user(id: 1) { name } members(team: 1) { id } __typename }'
const DATA = { user: { name: 'v1' }, members: [{ id: '1' }, { id: '2' }], __typename: 'Query' }

/** What another plugin may do to a result. */
const EDITS = {
  nothing() {},
  'reads a field': ({ data }) => void data.user.name,
  'changes a nested value': ({ data }) => void Object.assign(data.user, { name: 'mine' }),
  'shortens a list': ({ data }) => void data.members.pop(),
  'replaces a field': ({ data }) => void Object.assign(data, { user: null }),
  'redefines a field': ({ data }) => void Object.defineProperty(data, '__typename', { value: 'Mine' }),
  'removes a field': ({ data }) => void delete data.members,
  'adds a field': ({ data }) => void Object.assign(data, { mine: 1 }),
  'moves a field': ({ data }) => {
    const { user } = data
    delete data.user
    data.user = user
  },
  'removes the data': (result) => void Object.assign(result, { data: null }),
  'adds extensions': (result) => void Object.assign(result, { extensions: { mine: '"}' } }),
  'adds an error': (result) => void Object.assign(result, { errors: [{ message: 'mine' }] }),
  'changes a shallow copy': (result) => void Object.assign({ ...result.data }.user, { name: 'mine' }),
  'changes a clone': (result) => {
    result.data = structuredClone(result).data
    result.data.user.name = 'mine'
  },
  'changes it after logging it': ({ data }) => {
    data.user.name = JSON.stringify(data)
  },
  'seals it, and then changes it': ({ data }) => {
    Object.seal(data).user.name = 'mine'
    data.members = null
  },
  'freezes it': ({ data }) => void Object.freeze(data).user,
}

const onApollo = (edit) => ({
  requestDidStart: async () => ({
    willSendResponse: async ({ response }) => edit(response.body.singleResult),
  }),
})

describe.each([
  ['Apollo', apollo, onApollo],
  ['Apollo with stringifyResult', apolloWithText, onApollo],
  ['Yoga', yoga, (edit) => ({ onExecute: () => ({ onExecuteDone: ({ result }) => edit(result) }) })],
])('another plugin on %s', (_name, start, pluginOf) => {
  async function withPlugin() {
    const plugin = { edit: (_result) => {} }
    const config = { plugins: [pluginOf((result) => plugin.edit(result))] }
    const { server, seen } = await setUp(start, { config, options: { trace: false } })
    const text = async (query = QUERY) => (await server.request({ query })).text()
    return { plugin, seen, text }
  }

  test.each(Object.entries(EDITS))(
    'gets the same from a hit as from a miss if it does this: %s',
    async (_what, edit) => {
      const { plugin, seen, text } = await withPlugin()
      plugin.edit = edit
      const missed = await text()
      expect([await text(), await text()]).toEqual([missed, missed])
      plugin.edit = () => {}
      expect([JSON.parse(await text()), seen.runs]).toEqual([{ data: DATA }, 2])
    },
  )

  test('cannot reach the cached response through toJSON', async () => {
    const { plugin, text } = await withPlugin()
    await text()
    const changed = []
    plugin.edit = ({ data }) => {
      const json = data.toJSON()
      changed.push(
        Reflect.set(json, 'user', null),
        Reflect.set(json.members, 0, null),
        Reflect.set(json.members[1], 'id', 0),
      )
    }
    expect([JSON.parse(await text()), changed]).toEqual([{ data: DATA }, [false, false, false]])
  })

  test.each(['toJSON', '__proto__', 'constructor'])(
    'sees a field with the alias %s as data',
    async (alias) => {
      const { plugin, seen, text } = await withPlugin()
      const query = `{ first: __typename ${alias}: user(id: 1) { ${alias}: name } }`
      const missed = await text(query)
      expect(missed).toContain(`{"first":"Query","${alias}":{"${alias}":"v1"}}`)
      expect(await text(query)).toBe(missed)
      plugin.edit = ({ data }) => void Object.assign(data, { first: data[alias][alias] })
      expect([await text(query), seen.runs]).toEqual([missed.replace('Query', 'v1'), 1])
    },
  )
})

test('stringifyResult sends the same bytes as Apollo, and does not serialize a hit again', async () => {
  const bodies = [{ query: QUERY }, { query: QUERY }, [{ query: QUERY }, { query: '{ nope }' }]]
  const config = { includeStacktraceInErrorResponses: false }
  const [plain, fast] = await Promise.all(
    [apollo, apolloWithText].map((start) => setUp(start, { config, options: { trace: false } })),
  )
  const text = async ({ server }, body) => (await server.request(body)).text()
  for (const body of bodies) expect(await text(fast, body)).toBe(await text(plain, body))

  const stringify = vi.spyOn(JSON, 'stringify')
  onTestFinished(() => stringify.mockRestore())
  const serialized = async (one) => {
    stringify.mockClear()
    await text(one, bodies[0])
    return stringify.mock.calls.filter(([value]) => value?.data).length
  }
  expect([await serialized(plain), await serialized(fast)]).toEqual([1, 0])
})

describe('without HTTP', () => {
  test('a hit compares and prints as plain data', async () => {
    const { server, seen } = await setUp(apollo)
    const data = async () => (await server.execute({ query: NAME })).data
    await data()
    expect(await data()).toEqual({ user: { name: 'v1' } })
    expect(inspect(await data())).toBe("{ user: { name: 'v1' } }")
    expect(seen.runs).toBe(1)
  })

  test.each([
    ['a date', new Date(0)],
    ['undefined', undefined],
    ['a symbol', { [Symbol('operator')]: 1 }],
    ['a bigint', 1n],
  ])('variables with %s, which JSON would confuse with others, are not cached', async (_what, input) => {
    const { server } = await setUp(apollo)
    const query = 'query($input: Any) { probe(kind: "role", input: $input) }'
    expect(await server.execute({ query, variables: { input } })).toMatchObject({
      data: { probe: 'guest' },
      extensions: { freshloader: { response: { notCached: 'bad key' } } },
    })
  })
})
