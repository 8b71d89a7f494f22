import { expect, test } from 'vitest'
import { until } from '../../services/redis.js'
import { app, ownRedis } from '../faults/harness.js'

const denying = (command: string) => [`ACL SETUSER default -${command}`, 'ACL SETUSER default +@all', /ACL/]

test.each([
  ...['xadd', 'xtrim', 'del', 'hset', 'hlen', 'hgetall', 'xrevrange'].map(denying),
  ['ACL SETUSER default resetkeys ~fl:*}:*', 'ACL SETUSER default allkeys', /ACL/],
  ['CONFIG SET min-replicas-to-write 1', 'CONFIG SET min-replicas-to-write 0', /refusing writes/],
])('after %s, servers that only read stop caching until it is mended', async (fault, mend, cause) => {
  const redis = await ownRedis()
  const run = (line) => redis.call(...(line.split(' ') as [string]))
  const { db, server, expectReport } = app(() => redis.client())
  const running = server({ outageStaleness: 0 })
  await running.warm()
  await run(fault)
  db.put({ id: 1, name: 'v2' })

  expect(await server().name()).toBe('v2')
  expectReport('STORE_FAILED', cause as RegExp)
  await until('the running server has noticed', async () => (await running.name()) === 'v2', 10_000)
  db.put({ id: 1, name: 'v3' })
  expect(await running.name()).toBe('v3')

  await run(mend)
  await running.warm(2)
  expect(await redis.call('KEYS', '*scratch')).toEqual([])
})
