import { script } from '../store/redis/lua/script.js'

/** KEYS: a scratch key, which it leaves absent. ARGV: a command, and what follows its key. */
export const TRY_COMMAND = script(`
redis.call(ARGV[1], KEYS[1], unpack(ARGV, 2))
redis.call('DEL', KEYS[1])
return ''`)

// The commands with a key that the store's scripts use, each with arguments that work on an absent key.

export const NEEDED = [
  'GET',
  'MGET',
  'SET x',
  'SETRANGE 0 x',
  'PTTL',
  'PEXPIRE 1',
  'HSET x x',
  'HMGET x',
  'HGETALL',
  'HLEN',
]
export const STREAMS = ['XADD * x x', 'XTRIM MAXLEN ~ 1', 'XLEN', 'XRANGE - +', 'XREVRANGE + -']
export const OPTIONAL = ['STRLEN', 'GETRANGE 0 1']
export const FOR_PUSH = ['HDEL x']
