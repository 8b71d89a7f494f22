import fc from 'fast-check'
import { redisStore } from 'freshloader/redis'
import { embeddedStore, type Store, type StoreMiddleware, withMiddleware } from 'freshloader/store'
import { expect, test, vi } from 'vitest'
import type { RedisServer } from '../../services/redis.js'
import { own } from '../faults/harness.js'
import { type RedisCluster, startCluster } from '../support/cluster.js'
import { useRedis } from '../support/world.js'
import { followingPlan, type Plan, plan } from './plan.js'
import { type Backend, Simulation } from './simulation.js'

interface Search {
  seed: number
  /** Multiplies the number of random plans that each test tries. */
  scale: number
}

async function check(
  plans: fc.Arbitrary<Plan>,
  backend: Backend,
  usualRuns: number,
  { seed, scale }: Search,
): Promise<void> {
  const runs = Math.ceil(usualRuns * scale)
  const seen = { judged: 0, hits: 0, responseWaits: 0, failedChecks: 0 }
  const property = fc.asyncProperty(plans, fc.scheduler(), async (steps, scheduler) => {
    const simulation = new Simulation(steps, scheduler, backend)
    await simulation.run()
    seen.judged += simulation.users.judged + simulation.docs.judged
    for (const name of ['hits', 'responseWaits', 'failedChecks']) seen[name] += simulation[name]
  })
  await fc.assert(property, { seed, numRuns: runs, unbiased: true, endOnFailure: true })
  expect(seen.judged).toBeGreaterThan(0)
  // The averages below hold only over many plans.
  if (scale < 1) return
  expect(seen.judged).toBeGreaterThan(30 * runs)
  expect(seen.hits).toBeGreaterThan(10 * runs)
  if (plans === followingPlan) expect(seen.failedChecks).toBeGreaterThan(runs)
  else expect(seen.responseWaits).toBeGreaterThan(0.1 * runs)
}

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

/** Plans have few IDs, so on Cluster each read gets company. Otherwise few would share a script with other slots. */
function crowded(store: Store): Store {
  const others = { loader: 'other', variant: '', ids: [...'abcd'] }
  return {
    ...store,
    read: async (namespace, cursor, reads) =>
      (await store.read(namespace, cursor, [others, ...reads])).slice(1),
  }
}

function onRedis(redis: RedisServer | RedisCluster): Backend {
  const client = redis.client()
  const nodes = 'nodes' in redis ? redis.nodes.map((node) => node.client()) : [client]
  const open = () => (client.isCluster ? crowded(redisStore(client)) : redisStore(client))
  return {
    connect:
      ({ follows }) =>
      () =>
        follows ? withMiddleware(open(), shortLeases) : open(),
    async evict(namespace, nth) {
      const keys = (await Promise.all(nodes.map((node) => node.keys(`*${namespace}*`)))).flat().sort()
      if (keys.length > 0) await client.del(keys[(nth * 7) % keys.length])
    },
  }
}

/** Adds the tests of the guarantee to the enclosing file or `describe`. */
export function searchForStaleReads(search: Search): void {
  const timeout = 180_000 * Math.max(search.scale, 1)
  const redis = useRedis()
  // A permit also ends by the wall clock, which would make a seed's order depend on the machine's speed.
  vi.useFakeTimers({ toFake: ['Date'] })

  test('no interleaving gives a stale read on the embedded store', { timeout }, () =>
    check(plan, embedded(), 1000, search),
  )

  test('no interleaving gives a stale read on Redis', { timeout }, () =>
    check(plan, onRedis(redis()), 150, search),
  )

  test('no interleaving gives a stale read on Cluster', { timeout }, async () =>
    check(plan, onRedis(await own(startCluster())), 60, search),
  )

  test('no interleaving hides a commit from followers on the embedded store', { timeout }, () =>
    check(followingPlan, embedded(), 200, search),
  )

  test('no interleaving hides a commit from followers on Redis', { timeout }, () =>
    check(followingPlan, onRedis(redis()), 30, search),
  )
}
