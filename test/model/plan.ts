import fc from 'fast-check'

export const SERVERS = 3
export const IDS = [1, 2]

const server = fc.nat(SERVERS - 1)
const id = fc.constantFrom(...IDS)

const read = fc.record({
  step: fc.constant('read' as const),
  server,
  id,
  loader: fc.constantFrom(
    'user',
    'user',
    'translated',
    'padded',
    'cleared',
    'team',
    'team',
    'tagged',
    'derived',
    'derived',
    'thrown',
    'caught',
    'response',
  ),
  method: fc.constantFrom('get', 'load'),
  mode: fc.oneof(
    { weight: 8, arbitrary: fc.constant('cache-first' as const) },
    fc.constantFrom('skip-memory', 'skip-store', 'source-first', 'source-only'),
  ),
})

const anyWrite = {
  step: fc.constant('write' as const),
  server,
  id,
  // Another server reads the row before the write, and twice at once after it.
  witness: fc.constantFrom(
    'none',
    'none',
    'next server',
    'next server, after an eviction',
    'next server, while it reads',
  ),
  witnessReads: fc.constantFrom('user', 'user', 'derived', 'thrown', 'caught', 'response'),
  deletes: fc.constantFrom(false, false, false, true),
}

const write = fc.record({
  ...anyWrite,
  how: fc.constantFrom(
    ...(['invalidate', 'invalidate', 'invalidateAll', 'clear', 'invalidateTags'] as const),
    ...(['transaction', 'writeThrough', 'writeThrough', 'set', 'event', 'publish', 'hook'] as const),
  ),
})

const other = fc.record({
  step: fc.constantFrom('peek', 'refresh', 'setIfAbsent', 'evict', 'tick', 'tick', 'rush'),
  server,
  id,
})

const step = fc.oneof(
  { weight: 6, arbitrary: read },
  { weight: 3, arbitrary: write },
  { weight: 2, arbitrary: other },
)

const clientsOf = <Step>(one: fc.Arbitrary<Step>) =>
  fc.array(fc.array(one, { minLength: 2, maxLength: 7 }), { minLength: 2, maxLength: 5 })

const parts = {
  levels: fc.constantFrom('both', 'both', 'both', 'memory', 'store'),
  lifetimes: fc.constantFrom('plain', 'refresh', 'keep-warm', 'stale-if-error', 'stale-if-slow'),
  // With `some`, the first server has no push, and so waits only for the permits that it can see.
  push: fc.constantFrom('none', 'none', 'all', 'all', 'some'),
  pushesLate: fc.boolean(),
  seeds: fc.boolean(),
  copy: fc.boolean(),
  audit: fc.constantFrom(0, 1),
  memoryEntries: fc.constantFrom(100, 100, 2),
  logLength: fc.constantFrom(100, 100, 1),
  storeBytes: fc.constantFrom(1_000_000, 1_000_000, 4000),
  clients: clientsOf(step),
  failingFetches: fc.uniqueArray(fc.nat(15), { maxLength: 6 }),
  storeFaults: fc.array(fc.tuple(fc.nat(60), fc.constantFrom('lose request', 'lose reply', 'replay')), {
    maxLength: 4,
  }),
}

/** One run: a configuration, clients that each take their steps in turn, and the calls that go wrong. */
export const plan = fc.record(parts)

const commit = fc.record({
  ...anyWrite,
  how: fc.constantFrom('commit', 'commit', 'late commit', 'late commit', 'commit to docs', 'commit and sync'),
})

const upset = fc.record({ step: fc.constantFrom('restart', 'deploy', 'deploy', 'outage'), server, id })

/** The same for caches that follow a database, whose writers name nothing. */
export const followingPlan = fc.record({
  ...parts,
  clients: clientsOf(
    fc.oneof(
      { weight: 6, arbitrary: read },
      { weight: 4, arbitrary: commit },
      { weight: 2, arbitrary: other },
      { weight: 1, arbitrary: upset },
    ),
  ),
  follows: fc.record({
    // Requests do not check, and so each writer calls `sync`.
    lags: fc.constantFrom(false, false, false, true),
    // A tick outlasts the deadlines of the checks, deliveries and store calls that are under way.
    timesOut: fc.boolean(),
    failingQueries: fc.uniqueArray(fc.nat(50), { maxLength: 6 }),
  }),
})

type ValueOf<Arbitrary> = Arbitrary extends fc.Arbitrary<infer Value> ? Value : never
export type Plan = (ValueOf<typeof plan> & { follows?: undefined }) | ValueOf<typeof followingPlan>
export type Step = Plan['clients'][number][number]
