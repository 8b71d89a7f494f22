import { createHash } from 'node:crypto'

export interface Script {
  readonly source: string
  readonly sha: string
}

/** Scripts are constants. Users' text reaches them only as keys and arguments. */
export function script(...parts: string[]): Script {
  const source = parts.join('\n')
  return { source, sha: createHash('sha1').update(source).digest('hex') }
}

/** Every script that starts with this gets a random nonce as its first argument. */
export const PRELUDE = `
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]

-- Mixed with the time, so that a command that is sent twice does not bring a deleted token back.
local fresh
local function token()
  fresh = fresh or string.sub(redis.sha1hex(ARGV[1] .. time[1] .. '.' .. time[2]), 1, 12)
  return fresh
end`
