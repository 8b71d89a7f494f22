import fc from 'fast-check'
import { redisStore } from 'freshloader/redis'
import { embeddedStore, type Store, type StoreMiddleware, withMiddleware } from 'freshloader/store'
import { expect, test, vi } from 'vitest'
import { useRedis } from '../support/world.js'
import { followingPlan, type Plan, plan } from './plan.js'
import { type Backend, Simulation } from './simulation.js'

// For a deeper search: MODEL_SEED=7 MODEL_SCALE=50 npx vitest run test/model
const seed = Number(process.env.MODEL_SEED ?? 1)
const scale = Number(process.env.MODEL_SCALE ?? 1)

async function check(plans: fc.Arbitrary<Plan>, backend: Backend, runs: number): Promise<void> {
  const seen = { judged: 0, hits: 0, responseWaits: 0, failedChecks: 0 }
  const property = fc.asyncProperty(plans, fc.scheduler(), async (steps, scheduler) => {
    const simulation = new Simulation(steps, scheduler, backend)
    await simulation.run()
    seen.judged += simulation.users.judged + simulation.docs.judged
    for (const name of ['hits', 'responseWaits', 'failedChecks']) seen[name] += simulation[name]
  })
  await fc.assert(property, { seed, numRuns: runs * scale, unbiased: true, endOnFailure: true })
  expect(seen.judged).toBeGreaterThan(30 * runs * scale)
  expect(seen.hits).toBeGreaterThan(10 * runs * scale)
  if (plans === followingPlan) expect(seen.failedChecks).toBeGreaterThan(runs * scale)
  else expect(seen.responseWaits).toBeGreaterThan(0.1 * runs * scale)
}

const timeout = 180_000 * scale
const redis = useRedis()
// A permit also ends by the wall clock, which would make a seed's order depend on the machine's speed.
vi.useFakeTimers({ toFake: ['Date'] })

function embedded(): Backend {
  let store: Store
  return {
    takesPermits: true,
    connect({ logLength, storeBytes, push }, clock) {
      // A small store evicts the list of permits, which only writers with push wait out.
      store = embeddedStore({ logLength, maxBytes: push === 'some' ? undefined : storeBytes, clock })
      return () => store
    },
    evict: async (namespace) => void (await store.stamp(namespace, [...'abcdefghij'], 1)),
  }
}

/** Redis ends a lease by its own clock, so that of a delivery is made as short as those of fetches. */
const shortLeases: StoreMiddleware = (call, next) => {
  const claim = call.method === 'read' && call.args[2].claim
  if (claim) Object.assign(claim, { lease: Math.min(claim.lease, 6) })
  return next()
}

function onRedis(): Backend {
  const client = redis().client()
  return {
    connect:
      ({ follows }) =>
      () =>
        follows ? withMiddleware(redisStore(client), shortLeases) : redisStore(client),
    async evict(namespace, nth) {
      const keys = (await client.keys(`*${namespace}*`)).sort()
      if (keys.length > 0) await client.del(keys[(nth * 7) % keys.length])
    },
  }
}

test('no interleaving gives a stale read on the embedded store', { timeout }, () =>
  check(plan, embedded(), 1000),
)

test('no interleaving gives a stale read on Redis', { timeout }, () => check(plan, onRedis(), 150))

test('no interleaving hides a commit from followers on the embedded store', { timeout }, () =>
  check(followingPlan, embedded(), 200),
)

test('no interleaving hides a commit from followers on Redis', { timeout }, () =>
  check(followingPlan, onRedis(), 30),
)
