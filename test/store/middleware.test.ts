import { defineLoader } from 'freshloader'
import { embeddedStore, logCalls, type StoreMiddleware, withMiddleware } from 'freshloader/store'
import { expect, test } from 'vitest'
import { table } from '../support/source.js'
import { World } from '../support/world.js'

function serverWith(...middleware: StoreMiddleware[]) {
  const world = new World(() => withMiddleware(embeddedStore(), ...middleware))
  const db = table({ id: 'secret-id', name: 'secret-name' })
  const cache = world.server({ user: defineLoader({ fetch: db.fetch }) })
  return { world, cache, read: async () => (await cache.forRequest()).user.load('secret-id') }
}

test('the first middleware is the outermost', async () => {
  const steps: string[] = []
  const named = (name) => async (call, next) => {
    steps.push(`${name} ${call.method}`)
    return next().finally(() => steps.push(`${name} done`))
  }
  await withMiddleware(embeddedStore(), named('a'), named('b')).catchUp('n', undefined)
  expect(steps).toEqual(['a catchUp', 'b catchUp', 'b done', 'a done'])
})

test('middleware can change the arguments', async () => {
  const inner = embeddedStore()
  const outer = withMiddleware(inner, (call, next) => {
    call.args[0] = `staging-${call.args[0]}`
    return next()
  })
  await outer.lock('blog', 'job', 'a', 60_000)
  expect(await inner.lock('staging-blog', 'job', 'b', 60_000)).toBe(false)
})

test.each([
  [
    'throws',
    () => {
      throw new Error('broken')
    },
  ],
  ['loses a slot', async () => [[]]],
])('middleware that %s is a reported failure of the store', async (_, misbehave) => {
  const { world, read } = serverWith((call, next) =>
    call.method === 'read' ? (misbehave() as never) : next(),
  )
  expect(await read()).toMatchObject({ name: 'secret-name' })
  expect(world.errors.map((error) => error.code)).toEqual(['STORE_FAILED'])
})

test('logCalls writes one line for each call, without IDs or values', async () => {
  const lines: string[] = []
  const refuseLocks = (call, next) =>
    call.method === 'lock' ? Promise.reject(new Error('two\nlines')) : next()
  const { world, cache, read } = serverWith(
    logCalls((line) => lines.push(line)),
    refuseLocks,
  )
  await read()
  await world.settled()
  await cache.invalidate({ user: ['secret-id', 'other'] })
  await expect(cache.tryLock('job', '1s')).rejects.toMatchObject({ code: 'STORE_FAILED' })
  expect(
    lines
      .slice(0, 5)
      .map((line) => line.replace(` namespace=${world.namespace}`, '').replace(/ ms=[\d.]+/, '')),
  ).toEqual([
    'catchUp size=1 ok',
    'read size=1 ok',
    'write size=1 ok',
    'invalidate size=2 ok',
    'lock size=1 failed "two\\nlines"',
  ])
})

test('a log function that throws does not fail the call', async () => {
  const store = withMiddleware(
    embeddedStore(),
    logCalls(() => {
      throw new Error('disk full')
    }),
  )
  expect(await store.lock('blog', 'job', 'a', 60_000)).toBe(true)
})

test('bad arguments are refused', () => {
  expect(() => withMiddleware({} as never)).toThrow(/Store/)
  expect(() => withMiddleware(embeddedStore(), 'log' as never)).toThrow(/middleware/)
  expect(() => logCalls(console as never)).toThrow(/logCalls/)
})
