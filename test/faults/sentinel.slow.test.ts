import { Redis } from 'ioredis'
import { Redis as Redis5 } from 'ioredis5'
import { expect, onTestFinished, test } from 'vitest'
import { cutReplication, startSentinel } from '../support/sentinel.js'
import { app, EAGER, own } from './harness.js'

async function setUp(Client = Redis) {
  const group = await own(startSentinel())
  const made = app(() => {
    const client = new Client({ ...EAGER, ...group.options }).on('error', () => {})
    onTestFinished(() => client.disconnect())
    return client
  })
  const [a, b] = [made.server({ storeTimeout: '50s' }), made.server({ storeTimeout: '50s' })]
  await a.warm()
  await b.name()
  await b.team()
  await made.world.settled()
  await group.replica.caughtUpWith(group.primary)
  return { ...made, group, a, b }
}

test.each([
  [6, Redis],
  [5, Redis5],
])('a failover that loses an invalidation brings no old value back (ioredis %i)', async (_, Client) => {
  const { group, key, server, a, b } = await setUp(Client as typeof Redis)
  await cutReplication(group.primary, group.replica)
  expect(await a.rename('v2')).toBe(true)
  await a.cache.close()
  const spanning = await server().cache.forRequest()
  await group.failOver()
  expect(await group.primary.call('GET', key(':user:1}:1:'))).toContain('"v1"')

  expect(await spanning.user.load(1)).toMatchObject({ name: 'v2' })
  expect([await b.name(), await b.team()]).toEqual(['v2', ['v2', 'v1']])
  await b.warm()
  expect(await server().rename('v3')).toBe(true)
  expect(await b.name()).toBe('v3')
})

test('what an old primary took after the failover is made good when its writer moves over', async () => {
  const { group, server, a } = await setUp()
  await group.promote()
  const onNewPrimary = server()
  await onNewPrimary.warm()
  // If Sentinel is quick to demote the old primary, this goes to the new one, which must work as well.
  await a.rename('v2')
  await group.replica.kill()
  await a.warm()
  expect([await a.name(), await onNewPrimary.name()]).toEqual(['v2', 'v2'])
})
