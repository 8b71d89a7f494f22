import { randomUUID } from 'node:crypto'
import { Readable } from 'node:stream'
import type { Scheduler } from 'fast-check'
import { createCache, defineLoader } from 'freshloader'
import { invalidatingPubSub } from 'freshloader/events'
import { invalidating } from 'freshloader/graphql'
import { postgresChanges } from 'freshloader/postgres'
import { type Store, type StoreMiddleware, withMiddleware } from 'freshloader/store'
import { buildSchema } from 'graphql'
import { PubSub } from 'graphql-subscriptions'
import { expect } from 'vitest'
import { flush, ManualClock } from '../support/clock.js'
import { cachingExecutor } from '../support/executor.js'
import { deferred } from '../support/gate.js'
import { StandInDatabase } from './database.js'
import { Oracle, type Row } from './oracle.js'
import { IDS, type Plan, SERVERS, type Step } from './plan.js'

export interface Backend {
  connect(plan: Plan, clock: ManualClock): () => Store
  /** True if writers wait for permits on the injected clock, so that the scheduler can order those waits. */
  readonly takesPermits?: boolean
  /** Deletes the nth key of the namespace, or makes a small store evict what it has. */
  evict?(namespace: string, nth: number): Promise<void>
}

const LIFETIMES = {
  plain: {},
  refresh: { refresh: { after: '30s', wait: 1 } },
  'keep-warm': { refresh: { after: '30s', wait: 1, keepWarmFor: '90s' } },
  'stale-if-error': { ttl: '30s', staleIfError: { window: '1h' } },
  'stale-if-slow': { ttl: '30s', staleIfError: { window: '1h', slowAfter: 1 } },
} as const

const SCHEMA = buildSchema('type User { version: Int } type Query { user(id: Int): User }')
const SOURCE_DOWN = new Error('the source is down')
const NEVER = '100d'

function rowOfError(error): Row | null {
  if (error.row === undefined) throw error
  return error.row && { ...error.row }
}

/** Runs a plan on several caches. The scheduler orders every step, fetch, store call, check, reply and short timer. */
export class Simulation {
  readonly users = new Oracle()
  readonly docs = new Oracle()
  /** How often a request waited for another to run its query. */
  responseWaits = 0
  /** How many IDs and responses came from memory or the store. */
  hits = 0
  failedChecks = 0
  private readonly namespace = randomUUID()
  private readonly clock = new ManualClock()
  private readonly running = new Set<Promise<unknown>>()
  /** By ID, the writes in progress; -1 while one that must not overlap another runs. */
  private readonly writers = new Map(IDS.map((id) => [id, 0]))
  private readonly connect: () => Store
  private readonly servers = []
  private readonly executors = []
  /** Also those that a deploy has replaced. */
  private readonly started = []
  private readonly database = new StandInDatabase()
  /** The servers that cannot reach it. */
  private readonly cutOff = new Set<number>()
  private queries = 0
  private readonly caught: string[] = []
  private fetches = 0
  private storeCalls = 0
  private faulty = true
  /** Keeps derives and resolvers from ending, so that a whole write can overtake them. */
  private hold: Promise<void> | undefined

  constructor(
    private readonly plan: Plan,
    private readonly scheduler: Scheduler,
    private readonly backend: Backend,
  ) {
    this.connect = backend.connect(plan, this.clock)
    for (let place = 0; place < SERVERS; place++) this.deploy(place)
  }

  private deploy(place: number): void {
    const cache = this.createServer(this.connect(), place)
    this.started.push(cache)
    this.servers[place] = cache
    this.executors[place] = cachingExecutor(cache, SCHEMA)
    cache.observe((event) => {
      if (event.type === 'join' && event.loader === '$responses') this.responseWaits++
      else if (event.type === 'hit') this.hits += event.count
      else if (event.type === 'check' && !event.ok) this.failedChecks++
    })
  }

  private get pushes(): boolean {
    return this.backend.takesPermits === true && this.plan.push !== 'none'
  }

  async run(): Promise<void> {
    if (this.pushes) await this.drive(this.servers.map((cache) => this.rush(cache)))
    await this.drive(
      this.plan.clients.map(async (steps) => {
        for (const step of steps) {
          await this.pause(step.step)
          await this.take(step)
        }
      }),
    )
    // With the faults over, retries land, and then every server must give the latest of everything.
    this.faulty = false
    for (let round = 0; round < 2; round++) await this.drive([this.clock.advance(2000)])
    if (this.plan.follows?.lags) await this.drive(this.servers.map((server) => server.sync()))
    this.users.allDelivered()
    this.docs.allDelivered()
    for (const loader of ['user', 'translated', 'padded', 'team', 'tagged', 'derived', 'response']) {
      const reads = [...this.servers.keys()].flatMap((server) => IDS.map((id) => ({ server, id, loader })))
      await this.drive(reads.map((read) => this.read({ ...read, method: 'get', mode: 'cache-first' })))
    }
    await this.drive(this.started.map((server) => server.audited()))
    expect(this.caught).toEqual([])
    await this.drive(this.started.map((server) => server.close()))
  }

  private createServer(store: Store, place: number) {
    const { levels, lifetimes, seeds, copy, memoryEntries, follows } = this.plan
    const timeout = follows?.timesOut ? '20s' : NEVER
    // The longest pause between polls for another server's delivery takes time, so that a lost lease runs out.
    const longestSoon = follows ? 8 : 10
    const shared = {
      levels,
      copy,
      jitter: 0,
      timeout: NEVER,
      missingTtl: '5m',
      ...LIFETIMES[lifetimes],
    } as const
    const rowsOf = (table: Oracle, ids: readonly number[]) => ids.flatMap((id) => table.row(Number(id)) ?? [])
    const user = defineLoader({
      ...shared,
      fetch: (ids: readonly number[]) => this.query(() => rowsOf(this.users, ids)),
      tables: follows && { users: 'id' },
    })
    const inner = defineLoader({
      ...shared,
      uses: { user },
      derive: (id: number, { loaders }) => loaders.user.get(id),
    })
    // Its errors carry the row that they were made from, so that they can be judged as values are.
    const thrown = defineLoader({
      ...shared,
      uses: { user },
      derive: async (id: number, { loaders }) => {
        const row = await loaders.user.get(id)
        await this.endDerive()
        throw Object.assign(new Error('no value'), { row })
      },
    })
    return createCache({
      namespace: this.namespace,
      store: withMiddleware(store, this.network),
      memory: { maxEntries: memoryEntries },
      catchUp: this.pushes && (this.plan.push === 'all' || place > 0) ? 'push' : 'request',
      outageStaleness: 0,
      storeTimeout: timeout,
      changes: follows && postgresChanges(this.link(place), { maxLag: follows.lags ? NEVER : 0, timeout }),
      leaseWait: 6,
      audit: this.plan.audit,
      // A write can pause for any time before its invalidation, so verdicts wait for `audited` at the end.
      auditGrace: NEVER,
      onError: ({ code, message }) => code === 'STALE_ENTRY' && this.caught.push(message),
      clock: {
        now: () => this.clock.now(),
        schedule: (callback, ms) =>
          ms > longestSoon ? this.clock.schedule(callback, ms) : this.soon(callback),
      },
      loaders: {
        user,
        inner,
        thrown,
        caught: defineLoader({
          ...shared,
          uses: { thrown },
          derive: (id: number, { loaders }) => loaders.thrown.load(id).catch(rowOfError),
        }),
        derived: defineLoader({
          ...shared,
          uses: { inner },
          derive: (id: number, { loaders }) =>
            Promise.resolve(loaders.inner.get(id)).finally(() => this.endDerive()),
        }),
        team: defineLoader({
          ...shared,
          batch: (ids: readonly number[]) => this.query(() => ids.map(() => rowsOf(this.users, IDS))),
          ...(follows ? { tables: { users: true } } : { dependsOn: () => ({ user: IDS }) }),
          seeds: seeds ? (members) => ({ user: members }) : undefined,
        }),
        tagged: defineLoader({
          ...shared,
          batch: (ids: readonly number[]) => this.query(() => ids.map((id) => rowsOf(this.docs, [id]))),
          ...(follows ? { tables: { docs: 'id' } } : { tags: (_, id) => [`doc ${id}`] }),
        }),
      },
    })
  }

  private async take(step: Step): Promise<void> {
    const cache = this.servers[step.server]
    const { id } = step
    if (step.step === 'read') return this.read(step)
    if (step.step === 'write') return step.witness === 'none' ? this.write(step) : this.witness(step)
    if (step.step === 'rush') return this.rush(cache)
    if (step.step === 'restart') return this.database.restart()
    if (step.step === 'deploy') return this.deploy(step.server)
    if (step.step === 'outage') return this.outage(step)
    if (step.step === 'tick') return this.track(this.clock.advance(31_000))
    if (step.step === 'evict') return this.track(this.backend.evict?.(this.namespace, step.server * 2 + id))
    const judge = this.users.begin(step.server)
    if (step.step === 'peek') {
      const peeked = await cache.peek('user', id)
      if (peeked.status !== 'absent') judge(id, peeked.status === 'hit' ? peeked.value : null)
    } else if (step.step === 'refresh') {
      await cache.refresh('user', id).then(({ value }) => judge(id, value), expectSourceDown)
    } else {
      await this.alone(id, () =>
        cache
          .setIfAbsent('user', id, this.users.row(id))
          .catch((error) => expect(error.code).toBe('STORE_FAILED')),
      )
    }
  }

  /** Enough requests to make a permit pay. */
  private async rush(cache): Promise<void> {
    await Promise.all(Array.from({ length: 20 }, () => cache.forRequest()))
  }

  private async read({ server, id, loader, method, mode }): Promise<void> {
    const judge = (loader === 'tagged' ? this.docs : this.users).begin(server)
    if (loader === 'response') return this.respond(server, id, mode, judge)
    const loaders = await this.servers[server].forRequest(undefined, { read: mode })
    await this.pause('resolver')
    let value: Row | Row[] | null
    try {
      if (loader === 'translated') value = await loaders.user[method](id, { lang: 'fr' })
      else if (loader === 'padded') value = await loaders.user[method](`0${id}`)
      else if (loader === 'cleared') value = await loaders.user.clear(id)[method](id)
      else if (loader === 'thrown') value = await loaders.thrown.load(id).catch(rowOfError)
      else value = await loaders[loader][method](id)
    } catch (error) {
      return expectSourceDown(error)
    }
    const rows = [value ?? []].flat()
    for (const member of loader === 'team' ? IDS : [id])
      judge(
        member,
        rows.find((row) => row.id === member),
      )
    // Another request that saw this edit would take it for a stale read.
    if (this.plan.copy) for (const row of rows) row.version = -1
  }

  /** One for all requests, because another function would be another response. */
  private readonly root = {
    user: async (args, { loaders }) => {
      await this.pause('resolver')
      return Promise.resolve(loaders.user.get(args.id)).finally(() => this.endDerive())
    },
  }

  private async respond(server: number, id: number, mode: string, judge): Promise<void> {
    const { data, errors } = await this.executors[server](`{ user(id: ${id}) { version } }`, this.root, mode)
    if (errors) expectSourceDown(errors[0].originalError)
    else judge(id, data.user)
  }

  private async witness(write): Promise<void> {
    const server = (write.server + 1) % SERVERS
    const read = () =>
      this.read({ server, id: write.id, loader: write.witnessReads, method: 'get', mode: 'cache-first' })
    await this.rush(this.servers[server])
    if (write.witness.endsWith('reads')) return this.overtake(read, () => this.write(write))
    await read()
    if (write.witness.endsWith('eviction')) await this.track(this.backend.evict?.(this.namespace, write.id))
    await this.write(write)
    await Promise.all([read(), read()])
  }

  /** Left to itself, the scheduler seldom delays one step for as long as a write takes. */
  private async overtake(read: () => Promise<void>, write: () => Promise<void>): Promise<void> {
    const linger = async () => {
      for (let turn = 0; turn < 8; turn++) await this.pause('linger')
    }
    const { promise, resolve } = deferred()
    this.hold = promise
    const late = linger()
      .then(write)
      .then(() => Promise.all([read(), read(), linger().then(resolve)]))
    await Promise.all([read(), late])
  }

  private async endDerive(): Promise<void> {
    await this.hold
    await this.pause('derived')
  }

  /** So many checks fail that requests stop waiting for them. A commit and a read then race with the probe. */
  private async outage({ server, id }): Promise<void> {
    const read = () => this.read({ server, id, loader: 'user', method: 'get', mode: 'cache-first' })
    await read()
    this.cutOff.add(server)
    for (let failures = 0; failures < 5; failures++)
      await this.servers[server].forRequest(undefined, { maxStaleness: 0 })
    this.cutOff.delete(server)
    await this.track(this.clock.advance(5000))
    await this.servers[server].forRequest()
    await this.commit({ server, id, how: 'commit', deletes: false })
    await read()
  }

  /** From the moment of the commit, every request that starts must see it. */
  private async commit({ server, id, how, deletes }): Promise<void> {
    const { lags } = this.plan.follows
    const cache = this.servers[server]
    const [name, table] = how === 'commit to docs' ? ['docs', this.docs] : ['users', this.users]
    const request = how === 'commit and sync' ? await cache.forRequest() : undefined
    if (this.writers.get(id) < 0) return
    const before = request && Promise.allSettled([request.user.load(id), request.team.load(id)])
    await this.among(id, async () => {
      const end = this.database.begin(name, id)
      for (let turn = how === 'late commit' ? 8 : 1; turn > 0; turn--) await this.pause('commit')
      end()
      const version = table.commit(id, deletes)
      if (!lags) table.invalidated(id, version, server, true)
      if (!lags && !request) return
      // It rejects until a check has worked.
      const synced = await cache.sync().catch((error) => void expect(error.code).toBe('CHECK_FAILED'))
      if (!synced) return
      if (cache === this.servers[server]) table.invalidated(id, version, server, synced.delivered)
      if (request) await this.readOwnWrite(request, id, version)
    })
    await before
  }

  private async write({ server, id, how, deletes }): Promise<void> {
    if (this.plan.follows) return this.commit({ server, id, how, deletes })
    const cache = this.servers[server]
    const table = how === 'invalidateTags' ? this.docs : this.users
    const request = await cache.forRequest()
    if (this.writers.get(id) < 0) return
    const before = Promise.allSettled([request.user.load(id), request.team.load(id)])

    let version = 0
    const commit = async () => {
      await this.pause('commit')
      version = table.commit(id, deletes)
      const row = table.row(id)
      await this.pause('committed')
      return row
    }
    // These ways do not say whether they were delivered, but without faults they must have been.
    const unreported = (sent: Promise<unknown>) =>
      sent.then(() => ({ delivered: this.plan.storeFaults.length === 0 }))
    const send = async () => {
      if (how === 'writeThrough') return cache.writeThrough('user', id, commit)
      if (how === 'transaction') {
        return unreported(
          cache.transaction((invalidate) => Promise.all([invalidate({ user: id }), commit()])),
        )
      }
      if (how === 'hook') return unreported(invalidating(cache, () => ({ user: id }), commit)())
      const row = await commit()
      if (how === 'set') return cache.set('user', id, row)
      if (how === 'clear') return cache.clear()
      if (how === 'invalidateAll') return cache.invalidateAll('user')
      if (how === 'invalidateTags') return cache.invalidateTags(`doc ${id}`)
      if (how === 'invalidate') return cache.invalidate({ user: id })
      const rule = (user: number) => ({ user })
      if (how === 'event') {
        return unreported(new Promise((after) => cache.invalidateOn(Readable.from([id]), rule, { after })))
      }
      return unreported(invalidatingPubSub(cache, new PubSub(), { changed: rule }).publish('changed', id))
    }

    const result = how === 'set' ? await this.alone(id, send) : await this.among(id, send)
    if (result) {
      table.invalidated(id, version, server, result.delivered)
      if (table === this.users) await this.readOwnWrite(request, id, version)
    }
    await before
  }

  private async readOwnWrite(request, id: number, version: number): Promise<void> {
    const judge = this.users.ownWrite(id, version)
    await request.user.load(id).then(judge, expectSourceDown)
    await request.team
      .load(id)
      .then((members) => judge(members.find((row) => row.id === id)), expectSourceDown)
  }

  /** `set` and `setIfAbsent` trust their caller to have the latest value, so no other write may overlap them. */
  private async alone<Result>(id: number, work: () => Promise<Result>): Promise<Result | undefined> {
    if (this.writers.get(id) !== 0) return undefined
    this.writers.set(id, -1)
    return work().finally(() => this.writers.set(id, 0))
  }

  private among<Result>(id: number, work: () => Promise<Result>): Promise<Result> {
    this.writers.set(id, this.writers.get(id) + 1)
    return work().finally(() => this.writers.set(id, this.writers.get(id) - 1))
  }

  private async query<Result>(read: () => Result): Promise<Result> {
    const fails = this.faulty && this.plan.failingFetches.includes(this.fetches++)
    await this.pause('query')
    const result = read()
    // Twice, so that a fetch tends to outlast other work.
    await this.pause('rows')
    await this.pause('rows')
    if (fails) throw SOURCE_DOWN
    return result
  }

  /** One server's way to the database, for its checks. */
  private link(place: number) {
    const query = async (text: string, values: unknown[]) => {
      const isPlanned = this.faulty && this.plan.follows.failingQueries.includes(this.queries++)
      const fails = isPlanned || this.cutOff.has(place)
      await this.pause('check')
      const reply = this.database.answer(text, values)
      await this.pause('check reply')
      if (fails) throw new Error('the database is out of reach')
      return reply
    }
    return { query }
  }

  private readonly network: StoreMiddleware = async (call, next) => {
    const number = this.storeCalls++
    const fault = this.faulty ? this.plan.storeFaults.find(([at]) => at === number)?.[1] : undefined
    await this.pause(call.method)
    if (fault === 'lose request') throw new Error(fault)
    // An invalidation may wait for holders, which need the scheduler to go on.
    const send = () => (this.pushes && call.method === 'invalidate' ? next() : this.track(next()))
    const result = await send()
    if (fault === 'replay') void this.pause('replay').then(send)
    await this.pause(`${call.method} reply`)
    if (fault === 'lose reply') throw new Error(fault)
    return result?.permit ? { ...result, permit: this.delayed(result.permit) } : result
  }

  /** What the store pushes crosses the network too, and so do acknowledgements and releases. */
  private delayed(permit) {
    return {
      follow: async (cursor) => {
        await this.pause('acknowledgement')
        const page = await permit.follow(cursor)
        if (this.plan.pushesLate) await new Promise<void>((resolve) => this.clock.schedule(resolve, 2000))
        await this.pause('push')
        return page
      },
      release: () => this.pause('release').then(permit.release),
    }
  }

  private pause(label: string): Promise<void> {
    return this.scheduler.schedule(Promise.resolve(), label)
  }

  private soon(callback: () => void): () => void {
    let cancelled = false
    void this.pause('timer').then(() => cancelled || callback())
    return () => {
      cancelled = true
    }
  }

  /** The next task is chosen only once real I/O is over, so that a seed always gives the same order. */
  private async track<Result>(work: Promise<Result>): Promise<Result> {
    this.running.add(work)
    try {
      return await work
    } finally {
      this.running.delete(work)
    }
  }

  private async drive(work: Promise<unknown>[]): Promise<void> {
    let outcomes: PromiseSettledResult<unknown>[] | undefined
    void Promise.allSettled(work).then((settled) => {
      outcomes = settled
    })
    for (let idle = 0; ; ) {
      await flush()
      if (this.running.size > 0) await Promise.allSettled(this.running)
      else if (this.scheduler.count() > 0) await this.scheduler.waitNext(1)
      else if (outcomes) break
      else if (++idle > 1000) throw new Error('Some work hangs.')
      else if (this.plan.follows) await this.clock.advance(500)
      else if (this.pushes) await this.clock.advance(100)
    }
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason
  }
}

function expectSourceDown(error: unknown): void {
  if (error !== SOURCE_DOWN) throw error
}
