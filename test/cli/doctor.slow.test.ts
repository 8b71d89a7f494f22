import { readdirSync, readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { FOR_PUSH, NEEDED, OPTIONAL, STREAMS } from '../../src/cli/trials.js'
import { own, ownRedis } from '../faults/harness.js'
import { behindRelay, oneShard } from '../hosts/hosts.js'
import { startCluster } from '../support/cluster.js'
import { freshloader, jsonLines } from './terminal.js'

const EVICTING = ['--maxmemory-policy', 'volatile-lru']

/** Also checks that it leaves nothing behind. A busy machine may be slow, so the round trip is never a problem. */
async function doctor(nodes, url = nodes[0].url, ...args: string[]) {
  const { code, stdout } = await freshloader(['doctor', '--url', url, '--json', '--timeout', '20s', ...args])
  for (const node of nodes) expect(await node.call('KEYS', '*doctor*')).toEqual([])
  const findings = jsonLines(stdout)
  const problems = findings.filter(({ check, status }) => status !== 'ok' && check !== 'round trip')
  return { code, problems, found: Object.fromEntries(findings.map((finding) => [finding.check, finding])) }
}

test('on a healthy Redis it tries everything, and touches no other key', async () => {
  const redis = await ownRedis(...EVICTING)
  await redis.call('SET', 'fl:{blog}:log', 'untouched')
  const { code, problems, found } = await doctor([redis], redis.url, '-n', 'blog', '--key-prefix', 'app:')
  expect([code, problems]).toEqual([0, []])
  expect(Object.keys(found).join()).toBe(
    'scripts,cluster mode,round trip,eviction,permissions,streams,push,caching,failovers,clean-up',
  )
  expect([await redis.call('DBSIZE'), await redis.call('GET', 'fl:{blog}:log')]).toEqual([1, 'untouched'])
})

test('it prints a line for each check, and the fix below it', async () => {
  const redis = await ownRedis()
  const { code, stdout, stderr } = await freshloader(['doctor'], { REDIS_URL: redis.url })
  expect(stdout).toMatch(/^weaker +eviction +With noeviction.*\n +Fix: .*volatile-lru/m)
  expect(stdout).toMatch(/^ok +cluster mode +Not in use/m)
  expect(stderr).toMatch(/^freshloader: A cache will work/)
  expect([code, stderr]).toEqual([0, expect.stringContaining('with the limits above')])
})

test.each([
  ['-evalsha', 1, { check: 'scripts', status: 'failed', detail: expect.stringMatching(/ACL.*evalsha/) }],
  ['-del', 1, { check: 'permissions', status: 'failed', fix: 'ACL SETUSER <user> +del' }],
  ['-pttl -hlen', 1, { check: 'permissions', status: 'failed', fix: 'ACL SETUSER <user> +pttl +hlen' }],
  ['-xadd', 1, { check: 'streams', status: 'failed', fix: 'ACL SETUSER <user> +xadd' }],
  ['-strlen', 0, { check: 'permissions', status: 'weaker', fix: 'ACL SETUSER <user> +strlen' }],
  ['-xread -hdel', 0, { check: 'push', status: 'weaker', fix: 'ACL SETUSER <user> +xread +hdel' }],
  ['-info', 0, { check: 'failovers', status: 'weaker', detail: expect.stringMatching(/Allow INFO/) }],
])('for a user with %s, it exits with %i and gives the fix', async (rule, exit, finding) => {
  const redis = await ownRedis(...EVICTING, ...`--user app on >secret ~fl:* +@all ${rule}`.split(' '))
  const { code, problems } = await doctor([redis], redis.url.replace('//', '//app:secret@'))
  expect(problems).toContainEqual(expect.objectContaining(finding))
  expect(code).toBe(exit)
})

test('it passes on a cluster-mode endpoint, and behind a host that refuses undeclared keys', async () => {
  const { redis, relay } = await behindRelay({ refusesUndeclared: true })
  for (const { code, found } of [
    await doctor([await oneShard()]),
    await doctor([redis], `redis://127.0.0.1:${relay.port}`),
  ]) {
    expect([code, found['cluster mode'].detail]).toEqual([0, expect.stringContaining('one slot')])
  }
})

test('on several shards it asks for --cluster, and passes with it', async () => {
  const { nodes } = await own(startCluster())
  expect(await doctor(nodes)).toMatchObject({
    code: 1,
    problems: [{ detail: expect.stringContaining('--cluster') }],
  })
  expect(await doctor(nodes, nodes[0].url, '--cluster')).toMatchObject({
    code: 0,
    problems: [{ check: 'eviction' }],
  })
})

test('it tries every command that a script of the store uses', () => {
  const folder = 'src/store/redis'
  const source = readdirSync(folder, { recursive: true })
    .filter((file) => file.endsWith('.ts'))
    .map((file) => readFileSync(`${folder}/${file}`, 'utf8'))
    .join()
  const used = new Set(Array.from(source.matchAll(/(?:call|inspect)\('([A-Z]+)'/g), ([, name]) => name))
  for (const command of [...NEEDED, ...STREAMS, ...OPTIONAL, ...FOR_PUSH]) used.delete(command.split(' ')[0])
  // These have checks of their own.
  expect([...used].sort()).toEqual(['DEL', 'INFO', 'TIME'])
})
