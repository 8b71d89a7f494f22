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

-- The start of the replication ID, which changes with every restart and failover. Empty if INFO is denied.
local server = ''
local info = redis.pcall('INFO', 'replication')
if type(info) == 'string' then
  if string.find(info, 'role:slave', 1, true) then
    return redis.error_reply('READONLY This server is a replica.')
  end
  local _, label = string.find(info, 'master_replid:', 1, true)
  if label then server = string.sub(info, label + 1, label + 12) end
end

local function isToken(text)
  return text and #text == 12 and string.find(text, '^[0-9a-f]+$')
end

-- Mixed with the time, so that a command that is sent twice does not bring a deleted token back.
local fresh
local function token()
  fresh = fresh or string.sub(redis.sha1hex(ARGV[1] .. time[1] .. '.' .. time[2]), 1, 12)
  return fresh
end`
