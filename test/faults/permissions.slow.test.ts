import { readFileSync } from 'node:fs'
import slotOf from 'cluster-key-slot'
import { conformanceTests } from 'freshloader/conformance'
import { type RedisClient, redisStore } from 'freshloader/redis'
import { expect, test } from 'vitest'
import type { RedisServer } from '../../services/redis.js'
import { startCluster } from '../support/cluster.js'
import { own, ownRedis } from './harness.js'

const manual = readFileSync('docs/redis.md', 'utf8')
const RULE = /^ACL SETUSER app .*$/m.exec(manual)?.[0]
const CLUSTER_EXTRAS = /A Cluster client also needs `(.*?)`/.exec(manual)?.[1]
const user = { username: 'app', password: 'PASSWORD' }

async function expectEnough(
  rule: string,
  nodes: RedisServer[],
  connect: () => RedisClient,
  more?: (store) => Promise<unknown>,
) {
  for (const node of nodes) await node.call(...(rule.split(' ') as [string]))
  const store = redisStore(connect())
  for (const { run } of conformanceTests(() => store)) await run()
  await more?.(store)
  for (const node of nodes) expect(await node.call('ACL', 'LOG')).toEqual([])
}

test('the ACL rule in the manual is enough', async () => {
  const redis = await ownRedis()
  await expectEnough(`${RULE}`, [redis], () => redis.client(user))
})

test('with its additions it is enough on Cluster, also while a slot moves', async () => {
  const cluster = await own(startCluster())
  await expectEnough(
    `${RULE} ${CLUSTER_EXTRAS}`,
    cluster.nodes,
    () => cluster.client({ redisOptions: user }),
    (store) =>
      cluster.moveSlot(slotOf('blog:user:1'), () =>
        store.invalidate('blog', { origin: 'a', subjects: ['user:1'] }),
      ),
  )
})
