import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import { createCache, defineLoader } from 'freshloader'
import { redisStore } from 'freshloader/redis'
import { Redis } from 'ioredis'
import { expect, onTestFinished, test } from 'vitest'
import { startRedis } from '../../services/redis.js'
import { startCluster } from '../support/cluster.js'
import { startSentinel } from '../support/sentinel.js'
import { users } from '../support/source.js'
import { describeLibraries } from './libraries.js'
import { freshloader, jsonLines, PATIENTLY, start } from './terminal.js'

async function forTest(starting) {
  const server = await starting
  onTestFinished(() => server.stop())
  return server
}

async function expectToReach(client, address, env = {}) {
  const source = users()
  const loaders = { user: defineLoader({ fetch: source.fetch }) }
  const cache = createCache({ namespace: 'blog', store: redisStore(client), storeTimeout: '20s', loaders })
  const where = ['-n', 'blog', '--timeout', '20s', '--json', ...address]
  await (await cache.forRequest()).user.loadMany([1, 2])
  const status = async () =>
    jsonLines((await freshloader(['inspect', 'user', '1', ...where], env)).stdout)[0]?.status
  await expect.poll(status, PATIENTLY).toBe('hit')

  expect(await freshloader(['invalidate', 'user', '1', ...where], env)).toMatchObject({ code: 0, stderr: '' })
  await (await cache.forRequest()).user.loadMany([1, 2])
  expect(source.calls).toEqual([[1, 2], [1]])
  await cache.close()
}

describeLibraries((nodeFlags) => {
  /** A real process: it must also exit by itself, with the right code. */
  async function spawned(...args) {
    const command = ['--import', 'tsx', ...nodeFlags, 'src/cli/main.ts', ...args]
    const {
      code = 0,
      stdout,
      stderr,
    } = await promisify(execFile)(process.execPath, command).catch((error) => error)
    return { code, stdout, stderr }
  }

  test('REDIS_URL with a password and a database, and a key prefix', async () => {
    const redis = await forTest(startRedis('--requirepass', 'p@ss/word'))
    const client = redis.client({ password: 'p@ss/word', db: 3, keyPrefix: 'app:' })
    const REDIS_URL = `${redis.url.replace('//', '//:p%40ss%2Fword@')}/3`
    await expectToReach(client, ['--key-prefix', 'app:'], { REDIS_URL })
  })

  test('Sentinel', async () => {
    const { options, primary } = await forTest(startSentinel())
    const client = new Redis(options)
    onTestFinished(() => client.disconnect())
    const url = `redis://127.0.0.1:${options.sentinels[0].port}`
    await expectToReach(client, ['--sentinel', options.name, '--url', url])
    expect(await primary.client().dbsize()).toBeGreaterThan(0)
    expect(
      (await spawned('invalidate', 'user', '1', '-n', 'blog', '--sentinel', options.name, '-u', url)).code,
    ).toBe(0)
    expect(await freshloader(['tail', '-n', 'blog', '--sentinel', 'other', '-u', url])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('Cannot connect'),
    })
  })

  test('Cluster, with a key prefix', async () => {
    const cluster = await forTest(startCluster())
    const urls = cluster.nodes.slice(0, 2).flatMap((node) => ['--url', node.url])
    await expectToReach(cluster.client({ keyPrefix: 'app:' }), ['--cluster', ...urls, '--key-prefix', 'app:'])
    expect((await spawned('invalidate', 'user', '1', '-n', 'blog', '--cluster', ...urls)).code).toBe(0)
  })

  const INVALIDATE = ['invalidate', 'user', '1', '-n', 'blog', '--json']
  const undelivered = (reason) => ({
    code: 1,
    stdout: '{"delivered":false,"namespace":"blog"}\n',
    stderr: expect.stringMatching(reason),
  })

  test.each([[[]], [['--cluster']], [['--sentinel', 'primary']]])('Redis is down %j', async (mode) => {
    const redis = await forTest(startRedis())
    await redis.kill()
    const result = await spawned(...INVALIDATE, '--url', redis.url, ...mode)
    expect(result).toEqual(undelivered(`Cannot connect to Redis at 127.0.0.1:${redis.port}`))
  })

  test('Redis hangs', async () => {
    const redis = await forTest(startRedis())
    redis.hang()
    expect(await spawned(...INVALIDATE, '--url', redis.url, '--timeout', '100')).toEqual(
      undelivered('within 100 ms'),
    )
  })

  test.each([
    ['one server', async () => ['--url', (await forTest(startRedis())).url]],
    ['a Cluster', async () => ['--cluster', '--url', (await forTest(startCluster())).nodes[0].url]],
  ])('doctor examines %s', async (_, start) => {
    const { code, stdout } = await freshloader([
      'doctor',
      '--json',
      '--key-prefix',
      'app:',
      ...(await start()),
    ])
    expect(code).toBe(0)
    expect(jsonLines(stdout)).toEqual(
      expect.arrayContaining([
        expect.objectContaining({ check: 'eviction', detail: expect.stringContaining('noeviction') }),
        expect.objectContaining({ check: 'push', status: 'ok' }),
      ]),
    )
  })

  test('Redis refuses the write', async () => {
    const redis = await forTest(startRedis('--user', 'reader', 'on', '>hunter2', '~*', '+@all', '-@write'))
    const url = redis.url.replace('//', '//reader:hunter2@')
    expect(await freshloader([...INVALIDATE, '--url', url])).toEqual(undelivered('ACL permission'))
  })

  test('a wrong password is named but not shown', async () => {
    const redis = await forTest(startRedis('--requirepass', 'right'))
    const result = await freshloader([...INVALIDATE, '--url', redis.url.replace('//', '//:hunter2@')])
    expect(result).toEqual(undelivered('WRONGPASS'))
    expect(result.stderr).not.toContain('hunter2')
  })

  test('a database that does not exist is not replaced by database 0', async () => {
    const redis = await forTest(startRedis())
    expect(await freshloader([...INVALIDATE, '--url', `${redis.url}/99`])).toEqual(
      undelivered('out of range'),
    )
    expect(await redis.client().dbsize()).toBe(0)
  })

  test('tail carries on through a restart', async () => {
    const redis = await forTest(startRedis())
    const tail = start(['tail', '-n', 'blog', '--url', redis.url, '--timeout', '2s'])
    onTestFinished(tail.stop)
    await expect.poll(() => tail.seen.stderr, PATIENTLY).toContain('Following')
    await redis.kill()
    await expect.poll(() => tail.seen.stderr, PATIENTLY).toContain('will keep trying')
    await redis.start()
    await expect.poll(() => tail.seen.stdout, PATIENTLY).toContain('gap')
    await freshloader([...INVALIDATE, '--url', redis.url])
    await expect.poll(() => tail.seen.stdout, PATIENTLY).toContain('user 1')
  })
})
