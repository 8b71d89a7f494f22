import { describe, expect, test } from 'vitest'
import { apollo, yoga } from '../graphql/servers.js'
import { deferred, gate } from '../support/gate.js'
import { until } from '../support/until.js'
import { PROBE, setUp } from './responder.js'

/** A response that has been cached and then dropped. `hold` makes its next run pause after it has read the user. */
async function dropped(start, read = (_context) => undefined) {
  const events = []
  const made = await setUp(start)
  const { cache, db, writer, probes, probe, seen } = made
  cache.observe((event) => event.loader === '$responses' && events.push(event.type))
  const holds = []
  probes.name = async (context) => {
    const [user, other] = await Promise.all([context.loaders.user.get(1), read(context)])
    await holds.shift()?.()
    return [user.name, other ?? []].flat().join()
  }
  const hold = (then = () => {}) => {
    const held = gate()
    holds.push(() => held.pass().then(then))
    return held
  }
  const rename = (name) => {
    db.put({ id: 1, name })
    return writer.invalidate({ user: 1 })
  }
  const ask = () => probe('name')
  await ask()
  await rename('v2')
  seen.runs = 0
  const waits = () => events.filter((type) => type === 'join').length
  /** Starts a request, and returns once its run is held. */
  const lead = async (then, send = ask) => {
    const held = hold(then)
    const answer = send()
    await held.reached
    return { answer, open: held.open }
  }
  return { ...made, ask, lead, rename, waits }
}

describe.each([
  ['Apollo', apollo],
  ['Yoga', yoga],
])('requests that miss one response at once, on %s', (_name, start) => {
  test('one runs the query, and the others get its response', async () => {
    const { clock, seen, ask, lead, waits } = await dropped(start)
    const timers = clock.pendingTimers
    const first = await lead()
    const others = Promise.all([ask(), ask(), ask()])
    await until(waits).toBe(3)
    first.open()
    expect(await first.answer).toEqual({ probe: 'v2', cache: 'miss' })
    expect(await others).toEqual(Array(3).fill({ probe: 'v2', cache: 'hit' }))
    expect([seen.runs, clock.pendingTimers]).toEqual([1, timers])
  })

  test('those that start after a write do not get what the run read before it, and share the next run', async () => {
    const { seen, ask, lead, rename, waits } = await dropped(start)
    const first = await lead()
    await rename('v3')
    const others = Promise.all([ask(), ask(), ask()])
    await until(waits).toBe(3)
    first.open()
    expect(await first.answer).toEqual({ probe: 'v2', cache: 'miss', notCached: 'invalidated' })
    expect((await others).map(({ probe }) => probe)).toEqual(['v3', 'v3', 'v3'])
    expect(seen.runs).toBe(2)
  })

  test('a request that has waited through a write still keeps its response', async () => {
    const { cache, db, ask, lead, waits } = await dropped(start)
    const first = await lead()
    const second = ask()
    await until(waits).toBe(1)
    db.put({ id: 1, name: 'v3' })
    await cache.invalidate({ user: 1 })
    first.open()
    await first.answer
    expect([await second, await ask()]).toEqual([
      { probe: 'v3', cache: 'miss' },
      { probe: 'v3', cache: 'hit' },
    ])
  })

  test('a run that fails does not fail the others', async () => {
    const { ask, lead, waits } = await dropped(start)
    const first = await lead(() => JSON.parse('{'))
    const second = ask()
    await until(waits).toBe(1)
    first.open()
    expect([await first.answer, await second]).toEqual([
      { probe: null, cache: 'miss', notCached: 'errors' },
      { probe: 'v2', cache: 'miss' },
    ])
  })

  test('a run that hangs holds the others for 100 ms', async () => {
    const { clock, seen, ask, lead, waits } = await dropped(start)
    const first = await lead()
    const second = ask()
    await until(waits).toBe(1)
    await clock.advance(99)
    expect(seen.runs).toBe(1)
    await clock.advance(1)
    expect(await second).toEqual({ probe: 'v2', cache: 'miss' })
    first.open()
    await first.answer
  })

  test.each([
    ['is slow', 1, ({ clock }) => clock.advance(100)],
    ['has stopped being cached', 2, () => JSON.parse('{')],
  ])('nobody waits for a query that %s', async (_what, times, misbehave) => {
    const made = await dropped(start)
    const { ask, lead, rename, waits } = made
    for (let time = 0; time < times; time++) {
      const run = await lead(() => misbehave(made))
      run.open()
      await run.answer
    }
    await rename('v3')
    const first = await lead()
    expect([await ask(), waits()]).toEqual([{ probe: 'v3', cache: 'miss' }, 0])
    first.open()
    await first.answer
  })

  test('nobody waits for a run in another scope', async () => {
    const { viewer, ask, lead, waits } = await dropped(start, ({ loaders }) => loaders.plan.get(1))
    const first = await lead()
    viewer.tenant = 'blue'
    expect([await ask(), waits()]).toEqual([{ probe: 'v2,blue', cache: 'miss' }, 0])
    first.open()
    expect((await first.answer).probe).toBe('v2,red')
  })
})

test('a response is not kept if it uses what a plugin read before a write', async () => {
  let early = async (_loaders) => {}
  const plugin = { onExecute: ({ args }) => early(args.contextValue.loaders) }
  const { cache, db, writer, ask } = await setUp(yoga, { config: { plugins: [plugin] } })
  early = async ({ user }) => {
    early = async () => {}
    await user.get(1)
    db.put({ id: 1, name: 'v2' })
    await writer.invalidate({ user: 1 })
    await cache.forRequest()
  }
  const name = () => ask('{ user(id: 1) { name } }')
  expect([await name(), await name()]).toEqual([
    { user: { name: 'v1' }, cache: 'miss', notCached: 'invalidated' },
    { user: { name: 'v2' }, cache: 'miss' },
  ])
})

test('an execution that throws, as when its client has gone, does not hold the others', async () => {
  let failure: Promise<never> | undefined
  const executor = {
    onExecute: ({ executeFn, setExecuteFn }) =>
      setExecuteFn((args) => {
        const own = failure
        failure = undefined
        return Promise.race([executeFn(args), own ?? new Promise(() => {})])
      }),
  }
  const start = (cache, schema, options, context) =>
    yoga(cache, schema, options, context, { earlier: [executor] })
  const { ask, lead, waits, server } = await dropped(start)
  const aborted = deferred<never>()
  failure = aborted.promise
  const first = await lead(undefined, () => server.post({ query: PROBE, variables: { kind: 'name' } }))
  const second = ask()
  await until(waits).toBe(1)
  aborted.reject(new Error('aborted'))
  expect(await first.answer).toMatchObject({ errors: [{ message: 'aborted' }] })
  expect(await second).toEqual({ probe: 'v2', cache: 'miss' })
  first.open()
})
