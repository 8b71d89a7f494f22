import { messageOf } from '../errors.js'
import type { Command, Driver } from '../store/redis/clients/driver.js'
import { Connection } from '../store/redis/connection.js'
import { Host } from '../store/redis/host.js'
import { declaredKeys, lockKey, logKey, permitsKey, scratchKey, stateKey } from '../store/redis/keys.js'
import { DELETE } from '../store/redis/lua/entries.js'
import { NOTHING } from '../store/redis/lua/host.js'
import type { Connected } from './connect.js'
import { FOR_PUSH, NEEDED, OPTIONAL, STREAMS, TRY_COMMAND } from './trials.js'

/** What one check found. With `weaker`, a cache works, but with less than the manual promises. */
export interface Finding {
  readonly check: string
  readonly status: 'ok' | 'weaker' | 'failed'
  readonly detail: string
  readonly fix?: string
}

type Result = Omit<Finding, 'check'>

const ENTRY = { loader: 'row', variant: '', id: '1' }
const LIFE_MS = 60_000
const ROUND_TRIPS = 9
/** A request waits for at least one, and the first call of a cache has to fit several into `storeTimeout`. */
const SLOW_MS = 20

const ok = (detail: string): Result => ({ status: 'ok', detail })

/** The checks of `doctor`. They write only in the namespace that they are given. */
export class Examination {
  private readonly connection: Connection

  constructor(
    private readonly redis: Connected,
    private readonly namespace: string,
  ) {
    this.connection = new Connection(redis.client.driver)
  }

  async *findings(): AsyncGenerator<Finding> {
    const scripts = await attempt('scripts', () => this.scripts())
    yield scripts
    if (scripts.status === 'failed') return
    const layout = await attempt('cluster mode', () => this.layout())
    yield layout
    if (layout.status === 'failed') return
    yield await attempt('round trip', () => this.roundTrip())
    yield await attempt('eviction', () => this.eviction(), 'weaker')
    // Without DEL, nothing that it wrote could be removed.
    const cannotDelete = await this.refusals(['DEL'], 'failed')
    if (cannotDelete) return yield { check: 'permissions', ...cannotDelete }
    yield await attempt('permissions', () => this.permissions())
    yield await attempt(
      'streams',
      async () => (await this.refusals(STREAMS, 'failed')) ?? ok('The log can be kept.'),
    )
    yield await attempt('push', () => this.push(), 'weaker')
    const caching = await attempt('caching', () => this.caching())
    yield caching
    if (caching.status === 'ok') yield await attempt('failovers', () => this.failovers())
    yield await attempt('clean-up', () => this.cleanUp())
  }

  private async scripts(): Promise<Result> {
    // The second call uses EVALSHA.
    await this.ping()
    await this.ping()
    return ok('EVAL and EVALSHA work.')
  }

  private async layout(): Promise<Result> {
    const { connection } = this
    await this.redis.within(new Host(connection).run(this.namespace, async () => {}))
    if (!connection.isCluster)
      return ok('Not in use. A script may use any keys, so a batch takes one script.')
    if (connection.readsAcrossSlots)
      return ok('Hits take one script for each shard, and each miss takes a script of its own.')
    return ok('A script must keep to the declared keys of one slot, so each ID takes a script of its own.')
  }

  private async roundTrip(): Promise<Result> {
    const times: number[] = []
    while (times.length < ROUND_TRIPS) {
      const start = performance.now()
      await this.ping()
      times.push(performance.now() - start)
    }
    const median = times.sort((a, b) => a - b)[ROUND_TRIPS >> 1] as number
    const detail = `${median.toFixed(1)} ms, the median of ${ROUND_TRIPS}.`
    if (median < SLOW_MS) return ok(detail)
    const fix = 'If your servers are as far from Redis, raise "storeTimeout" and consider "maxStaleness".'
    return { status: 'weaker', detail, fix }
  }

  private async eviction(): Promise<Result> {
    const { client, within } = this.redis
    const ask = (node: Driver) => sendOne(node, { name: 'info', args: ['memory'] }).then(String, () => '')
    const infos = await within(client.primaries().then((nodes) => Promise.all(nodes.map(ask))))
    const policies = infos.map((info) => /^maxmemory_policy:([\w-]+)/m.exec(info)?.[1])
    const poor = policies.findIndex((policy) => !policy?.startsWith('volatile-'))
    if (poor < 0) return ok(`With ${policies[0]}, a full Redis drops entries and keeps the log.`)
    const policy = policies[poor]
    const outcome =
      policy === 'noeviction' ? 'stores nothing more' : 'may drop the log, which empties the cache'
    return {
      status: 'weaker',
      detail: policy
        ? `With ${policy}, a full Redis ${outcome}.`
        : 'INFO does not name the policy. Every policy is safe.',
      fix: 'Set maxmemory, and set maxmemory-policy to volatile-lru.',
    }
  }

  private async permissions(): Promise<Result> {
    const refused = await this.refusals(NEEDED, 'failed')
    const cost = 'Scripts will read large entries that they could have skipped. '
    return (
      refused ?? (await this.refusals(OPTIONAL, 'weaker', cost)) ?? ok('Every command on entries is allowed.')
    )
  }

  private async push(): Promise<Result> {
    const { client, within } = this.redis
    const args = ['BLOCK', '1', 'STREAMS', logKey(this.namespace), '$']
    const read = sendOne(client.driver, { name: 'xread', args, keys: [3, 4] })
    const blocked = await within(read).then(
      () => [],
      (thrown) => [['XREAD', messageOf(thrown)] as const],
    )
    const refused = [...blocked, ...(await this.tryEach(FOR_PUSH))]
    return (
      resultOf(refused, 'weaker', "catchUp: 'push' cannot work. ") ?? ok("catchUp: 'push' has its commands.")
    )
  }

  /** The life of one entry, through the same store that a cache uses. */
  private async caching(): Promise<Result> {
    const { namespace } = this
    const { store } = this.redis
    const { cursor } = await store.catchUp(namespace, undefined)
    const claim = { maxAge: LIFE_MS, lease: LIFE_MS, hold: LIFE_MS }
    const read = async () =>
      (await store.read(namespace, cursor, [{ ...ENTRY, ids: [ENTRY.id], claim }]))[0]?.[0]
    const fill = { data: 'json 1', freshFor: LIFE_MS, keepFor: LIFE_MS, dependencies: [], overwrite: false }
    await store.write(namespace, [{ ...ENTRY, ticket: (await read())?.ticket ?? '', fill }])
    if (!(await read())?.entry) throw new Error('An entry that was stored could not be read.')
    await store.invalidate(namespace, { origin: 'doctor', subjects: [`${ENTRY.loader}:${ENTRY.id}`] })
    if ((await read())?.entry) throw new Error('An entry outlived its invalidation.')
    const { records } = await store.catchUp(namespace, cursor)
    if (records.length === 0) throw new Error('An invalidation did not show in the log.')
    await store.lock(namespace, 'lock', 'doctor', LIFE_MS)
    if (!(await store.unlock(namespace, 'lock', 'doctor'))) throw new Error('A lock was lost.')
    return ok('An entry was stored, read and invalidated.')
  }

  private async failovers(): Promise<Result> {
    const { warning } = await this.redis.store.catchUp(this.namespace, undefined)
    return warning
      ? { status: 'weaker', detail: warning }
      : ok('INFO names the server, so a failover is noticed.')
  }

  private async cleanUp(): Promise<Result> {
    const { namespace } = this
    const keys = [
      logKey(namespace),
      stateKey(namespace),
      permitsKey(namespace),
      lockKey(namespace, 'lock'),
      ...declaredKeys(namespace, [ENTRY]),
    ]
    await this.redis.within(
      this.connection.runAll(keys.map((key) => ({ script: DELETE, keys: [key], args: [] }))),
    )
    return ok(`The keys of the namespace ${namespace} are deleted.`)
  }

  private ping(): Promise<unknown> {
    return this.redis.within(
      this.connection.run({ script: NOTHING, keys: [logKey(this.namespace)], args: [] }),
    )
  }

  private async refusals(
    commands: readonly string[],
    status: Result['status'],
    cost = '',
  ): Promise<Result | undefined> {
    return resultOf(await this.tryEach(commands), status, cost)
  }

  private async tryEach(commands: readonly string[]): Promise<Refused[]> {
    const keys = [scratchKey(this.namespace)]
    const tries = commands.map(async (command): Promise<Refused[]> => {
      const args = command.split(' ')
      return this.redis.within(this.connection.run({ script: TRY_COMMAND, keys, args })).then(
        () => [],
        (thrown) => [[args[0] as string, messageOf(thrown)]],
      )
    })
    return (await Promise.all(tries)).flat()
  }
}

async function sendOne(driver: Driver, command: Command): Promise<unknown> {
  const [[error, result] = []] = await driver.send([command])
  if (error) throw error
  return result
}

type Refused = readonly [command: string, reason: string]

function resultOf(refused: readonly Refused[], status: Result['status'], cost: string): Result | undefined {
  if (!refused[0]) return undefined
  const detail = `${cost}Redis refused ${refused.map(([command]) => command).join(', ')}: ${refused[0][1]}`
  const grants = refused
    .filter(([, reason]) => /ACL|NOPERM/.test(reason))
    .map(([command]) => `+${command.toLowerCase()}`)
  return grants.length > 0
    ? { status, detail, fix: `ACL SETUSER <user> ${grants.join(' ')}` }
    : { status, detail }
}

async function attempt(
  check: string,
  run: () => Promise<Result>,
  onThrow: Result['status'] = 'failed',
): Promise<Finding> {
  return { check, ...(await run().catch((thrown) => ({ status: onThrow, detail: messageOf(thrown) }))) }
}
