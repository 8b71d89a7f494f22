import fc from 'fast-check'
import { redisStore } from 'freshloader/redis'
import { embeddedStore, type Store } from 'freshloader/store'
import { expect, test, vi } from 'vitest'
import { useRedis } from '../support/world.js'
import { plan } from './plan.js'
import { type Backend, Simulation } from './simulation.js'

// For a deeper search: MODEL_SEED=7 MODEL_SCALE=50 npx vitest run test/model
const seed = Number(process.env.MODEL_SEED ?? 1)
const scale = Number(process.env.MODEL_SCALE ?? 1)

async function check(backend: Backend, runs: number): Promise<void> {
  let judged = 0
  let responseWaits = 0
  const property = fc.asyncProperty(plan, fc.scheduler(), async (steps, scheduler) => {
    const simulation = new Simulation(steps, scheduler, backend)
    await simulation.run()
    judged += simulation.users.judged + simulation.docs.judged
    responseWaits += simulation.responseWaits
  })
  await fc.assert(property, { seed, numRuns: runs * scale, unbiased: true, endOnFailure: true })
  expect(judged).toBeGreaterThan(30 * runs * scale)
  expect(responseWaits).toBeGreaterThan(0.1 * runs * scale)
}

const timeout = 180_000 * scale
const redis = useRedis()
// A permit also ends by the wall clock, which would make a seed's order depend on the machine's speed.
vi.useFakeTimers({ toFake: ['Date'] })

test('no interleaving gives a stale read on the embedded store', { timeout }, () => {
  let store: Store
  return check(
    {
      takesPermits: true,
      connect({ logLength, storeBytes, push }, clock) {
        // A small store evicts the list of permits, which only writers with push wait out.
        store = embeddedStore({ logLength, maxBytes: push === 'some' ? undefined : storeBytes, clock })
        return () => store
      },
      evict: async (namespace) => void (await store.stamp(namespace, [...'abcdefghij'], 1)),
    },
    1000,
  )
})

test('no interleaving gives a stale read on Redis', { timeout }, () => {
  const client = redis().client()
  return check(
    {
      connect: () => () => redisStore(client),
      async evict(namespace, nth) {
        const keys = (await client.keys(`*${namespace}*`)).sort()
        if (keys.length > 0) await client.del(keys[(nth * 7) % keys.length])
      },
    },
    150,
  )
})
