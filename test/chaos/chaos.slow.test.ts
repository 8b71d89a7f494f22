import { expect, test } from 'vitest'
import { Checker } from './checker.js'
import { runChaos } from './run.js'

const LIMIT = 200_000

test.each(
  (['standalone', 'sentinel', 'cluster'] as const).flatMap((topology) => [
    [topology, 'ioredis'] as const,
    [topology, 'node-redis'] as const,
  ]),
)(
  'a short run on %s with %s finds nothing wrong',
  async (topology, library) => {
    const { problems, verdicts, faults, counts } = await runChaos({
      topology,
      library,
      seed: 'short',
      seconds: 12,
    })
    expect(problems).toEqual([])
    expect(verdicts.fresh).toBeGreaterThan(1000)
    expect(counts['invalidations delivered']).toBeGreaterThan(0)
    expect(counts['requests under a permit']).toBeGreaterThan(0)
    expect(counts['response hits']).toBeGreaterThan(0)
    expect(faults).not.toEqual({})
  },
  LIMIT,
)

test.each([false, true])(
  'open slots stop no invalidation, with withoutPush: %s',
  async (withoutPush) => {
    const options = {
      topology: 'cluster',
      seed: 'short',
      seconds: 8,
      only: 'open the slot',
      withoutPush,
    } as const
    const { problems, verdicts, faults, counts } = await runChaos(options)
    expect(problems).toEqual([])
    expect(verdicts.fresh).toBeGreaterThan(1000)
    expect(faults['open the slot of the log']).toBeGreaterThan(0)
    expect('requests under a permit' in counts).toBe(!withoutPush)
  },
  LIMIT,
)

test(
  'servers that ignore the log are caught',
  async () => {
    const options = {
      topology: 'standalone',
      seed: 'short',
      seconds: 60,
      reads: 100_000,
      sabotage: true,
    } as const
    const { verdicts, problems } = await runChaos(options)
    expect(verdicts.violation).toBeGreaterThan(0)
    expect(problems[0]).toMatch(/^Server \d+ read version \d+ of row \d+ after version/)
  },
  LIMIT,
)

test(
  'a short run that follows PostgreSQL finds nothing wrong',
  async () => {
    const options = { topology: 'standalone', postgres: true, seed: 'short', seconds: 20 } as const
    const { problems, verdicts, faults, counts } = await runChaos({ ...options, only: 'PostgreSQL' })
    expect(problems).toEqual([])
    expect(verdicts.fresh).toBeGreaterThan(1000)
    for (const name of [
      'memory hits',
      'store hits',
      'response hits',
      'requests under a permit',
      'failed checks',
    ])
      expect(counts[name], name).toBeGreaterThan(0)
    expect(counts['writers killed after a commit']).toBeGreaterThan(0)
    expect(faults).not.toEqual({})
  },
  LIMIT,
)

test(
  'servers whose checks find nothing are caught',
  async () => {
    const options = { topology: 'standalone', postgres: true, seed: 'short', seconds: 60 } as const
    const { verdicts, problems } = await runChaos({
      ...options,
      only: 'SCRIPT',
      reads: 50_000,
      sabotage: true,
    })
    expect(verdicts.violation).toBeGreaterThan(0)
    expect(problems[0]).toMatch(/^Server \d+ read version \d+ of row \d+ after version \d+ from writer/)
  },
  LIMIT,
)

// Version 2 is committed at time 1,000.
test.each([
  ['fresh', { startedAt: 999 }],
  ['violation', {}],
  ['violation', { maxStaleness: 500, catchUpFailed: true, skippedCatchUp: true }],
  ['maxLag', { maxLag: 101 }],
  ['violation', { maxLag: 100 }],
  ['outageStaleness', { checkFailed: true }],
  ['violation', { checkFailed: true, startedAt: 2000 }],
])('when PostgreSQL is followed, the verdict is %s for %j', (verdict, given) => {
  const checker = new Checker(true)
  checker.losses.push({ from: 900, to: 900 })
  checker.join(0, { outageStaleness: 1000, ...given }, 0)
  checker.join(1, {}, 0)
  const request = { startedAt: 1100, catchUpFailed: false, seen: [7, 1], ...given }
  checker.add(0, { at: 3000, writes: [], requests: [request] })
  checker.add(1, { at: 3000, writes: [{ row: 7, version: 2, at: 1000, delivered: true }], requests: [] })
  expect(Object.entries(checker.verdicts).filter(([, count]) => count > 0)).toEqual([[verdict, 1]])
})

// Version 2 is invalidated at time 1,000. The reader reports first, so the checker has to wait for the writer.
test.each([
  ['fresh', { version: 2 }],
  ['fresh', { startedAt: 999 }],
  ['violation', {}],
  ['maxStaleness', { maxStaleness: 101 }],
  ['violation', { maxStaleness: 100 }],
  ['outageStaleness', { catchUpFailed: true }],
  ['violation', { catchUpFailed: true, startedAt: 2000 }],
  ['violation', { skippedCatchUp: true, catchUpFailed: true }],
  ['lostPermits', { skippedCatchUp: true, lostAt: 900 }],
  ['violation', { skippedCatchUp: true, lostAt: 500 }],
  ['violation', { skippedCatchUp: true, lostAt: 900, catchUp: 'push' }],
  ['undelivered', { delivered: false }],
  ['violation', { delivered: false, writer: 0, catchUpFailed: true, maxStaleness: 500 }],
])('the verdict is %s for %j', (verdict, given) => {
  const {
    version = 1,
    startedAt = 1100,
    maxStaleness = 0,
    catchUpFailed = false,
    delivered = true,
    writer = 1,
    skippedCatchUp = false,
    lostAt = Infinity,
    catchUp = 'request',
  } = given as never
  const checker = new Checker()
  for (const id of [0, 1]) checker.join(id, { maxStaleness, outageStaleness: 1000, catchUp }, 0)
  checker.losses.push({ from: lostAt, to: lostAt })
  checker.add(0, {
    at: 3000,
    writes: [],
    requests: [{ startedAt, catchUpFailed, skippedCatchUp, seen: [7, version] }],
  })
  checker.add(writer, { at: 3000, writes: [{ row: 7, version: 2, at: 1000, delivered }], requests: [] })
  checker.leave(1)
  expect(Object.entries(checker.verdicts).filter(([, count]) => count > 0)).toEqual([[verdict, 1]])
})
