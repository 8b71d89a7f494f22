// A user's script, run as a process of its own. In the mode `stuck` it takes a lease and never fills it.
import { createCache, defineLoader } from 'freshloader'
import { redisStore } from 'freshloader/redis'
import { Redis } from 'ioredis'

const [mode, port, namespace = 'script'] = process.argv.slice(2)
const client = new Redis({ host: '127.0.0.1', port: Number(port) }).on('error', () => {})

async function fetch(ids: readonly number[]) {
  if (mode === 'stuck') await new Promise(() => console.log('fetching'))
  return ids.map((id) => ({ id }))
}

const cache = createCache({
  namespace,
  store: redisStore(client),
  loaders: { user: defineLoader({ fetch, timeout: '1m', refresh: { after: '1m', keepWarmFor: '1h' } }) },
  storeTimeout: mode === 'down' ? undefined : '20s',
  leaseWait: '1m',
  onError: () => {},
})

const results = [
  await (await cache.forRequest()).user.load(1),
  await cache.invalidate({ user: 1 }),
  await cache.close(),
  await cache.close(),
  mode === 'up' && (await client.ping()),
]
console.log(JSON.stringify(results))
client.disconnect()
