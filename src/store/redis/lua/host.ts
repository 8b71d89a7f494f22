import { PRELUDE, script } from './script.js'

/** Returns the server as scripts see it, and 1 if it says that it is in cluster mode. */
export const DESCRIBE = script(
  PRELUDE,
  `
local cluster = redis.pcall('INFO', 'cluster')
return { server, type(cluster) == 'string' and string.find(cluster, 'cluster_enabled:1', 1, true) and '1' or '0' }`,
)

/** Shows whether the host takes a script with these KEYS. */
export const NOTHING = script(`return ''`)

/** ARGV: a key to read that is not among KEYS. */
export const READ_UNDECLARED = script(`redis.call('MGET', ARGV[1]) return ''`)

/** ARGV: a key of another node, then some of this node. Returns 1 if it may not read the first, but may read another. */
export const REACH = script(`
if not redis.pcall('MGET', ARGV[1]).err then return '0' end
for i = 2, #ARGV do
  if not redis.pcall('MGET', ARGV[i]).err then return '1' end
end
return '0'`)

/**
 * KEYS: a scratch key, then keys that only have to be allowed. Runs the commands of an invalidation, and
 * leaves nothing behind. It starts with a deletion, which a full Redis lets in. Returns the server as scripts see it.
 */
export const REHEARSE = script(
  PRELUDE,
  `
local scratch = KEYS[1]
redis.call('DEL', scratch)
redis.call('XTRIM', scratch, 'MAXLEN', '~', 1)
redis.call('XREVRANGE', scratch, '+', '-')
redis.call('HLEN', scratch)
redis.call('HGETALL', scratch)
redis.call('XADD', scratch, '*', 'o', '-')
redis.call('DEL', scratch)
redis.call('HSET', scratch, 'o', '-')
redis.call('DEL', scratch)
return server`,
)

/**
 * KEYS: log, state. ARGV: nonce, the server as INFO outside a script names it. Starts an epoch on that server, unless
 * the current one began there.
 */
export const ADOPT = script(
  PRELUDE,
  `
if redis.call('HMGET', KEYS[2], 'server')[1] == ARGV[2] then return '' end
redis.call('DEL', KEYS[2])
redis.call('HSET', KEYS[2], 'epoch', token(), 'version', token(), 'server', ARGV[2])
redis.call('XADD', KEYS[1], '*', 'o', '-', 's', '*', 'w', '')
return ''`,
)
