import { TERM_MS } from '../../permits.js'
import { PRELUDE, script } from './script.js'

const INSPECT = `
-- Returns nil for a key of the wrong type, and deletes it. Any other error, such as a denied command, is raised.
local function inspect(command, key, ...)
  local reply = redis.pcall(command, key, ...)
  if type(reply) ~= 'table' or not reply.err then return reply end
  if not string.find(reply.err, 'WRONGTYPE', 1, true) then redis.call(command, key, ...) end
  redis.call('DEL', key)
end`

/**
 * KEYS: log, state, and perhaps the list of permits. ARGV: nonce, the newest position that the caller wrote, the log's
 * length, and '1' if the script may use undeclared keys of the log's slot.
 */
const LOG = `
local log, state = KEYS[1], KEYS[2]
local prefix = string.sub(log, 1, -#'log' - 1)
local permits = prefix .. 'permits'

-- While a cluster moves the slot, a key that this node lacks may be on the other, and no command may touch it.
local function isInReach(key)
  return ARGV[4] ~= '1' or not redis.pcall('MGET', log, key).err
end

local function append(origin, subjects, previous)
  -- A script that has begun to write may go on when Redis is out of memory, and XTRIM is always let in.
  redis.call('XTRIM', log, 'MAXLEN', '~', ARGV[3])
  return redis.call('XADD', log, '*', 'o', origin, 's', subjects, 'w', previous)
end

local function newEpoch()
  if isInReach(prefix .. 'scratch') then
    redis.call('DEL', state)
  else
    -- The slot is moving, so a deleted state could not be written again.
    local fields = redis.call('HGETALL', state)
    for i = 1, #fields, 2 do redis.call('HSET', state, fields[i], token()) end
  end
  redis.call('HSET', state, 'epoch', token(), 'version', token(), 'server', server)
end

-- True if a record is gone although an older one is still here: the log has gone backwards.
local function lost(position)
  if position == '' then return false end
  local newest = redis.call('XREVRANGE', log, position, '-', 'COUNT', 1)[1]
  return newest ~= nil and newest[1] ~= position
end

local function startOver()
  newEpoch()
  append('-', '*', '')
  return token(), token()
end

-- Invalidates the namespace unless this Redis provably has every invalidation. Returns the epoch and version.
local function verify()
  local known = inspect('HMGET', state, 'epoch', 'version', 'server') or {}
  local length = inspect('XLEN', log) or 0
  if length > 0 and isToken(known[1]) and isToken(known[2]) and (server == '' or known[3] == server)
    and not lost(ARGV[2]) then
    return known[1], known[2]
  end
  return startOver()
end`

/** Needs `permits`, the key of the list. Times are whole milliseconds. */
const PERMITS = `
local TERM, ms = ${TERM_MS}, math.floor(now / 1000)

-- Returns the list's fields, and the live holders, each followed by its time left. The rest is deleted.
local function readPermits()
  local all, fields, live, over = inspect('HGETALL', permits) or {}, {}, {}, {}
  for i = 1, #all, 2 do fields[all[i]] = all[i + 1] end
  for i = 1, #all, 2 do
    local kind, name = string.match(all[i], '^([ha]):(%S+)$')
    local left = name and (tonumber(fields['h:' .. name]) or 0) - ms
    if left and not (left >= 0) then
      if #over < 1000 then over[#over + 1] = all[i] end
    elseif kind == 'h' and fields['a:' .. name] ~= 'released' then
      live[#live + 1] = name .. ' ' .. (left + 1)
    end
  end
  if #over > 0 then redis.pcall('HDEL', permits, unpack(over)) end
  return fields, live
end

-- The time since which the list has every permit, which also names it. One from another epoch is not known to.
local function completeSince(epoch, itsEpoch, since)
  return itsEpoch == epoch and since and string.find(since, '^%d+$') and tonumber(since) <= ms and since
end`

/**
 * More ARGV: the cursor's position, epoch and version, then the most records and bytes of a page. To ask for a
 * permit, the holder's name; the reply then ends with the name of the list, or '' for a refusal.
 * Returns the status, position, epoch, version, the state if the version has changed, and the records.
 * If nothing has changed, which is the usual case, it returns an empty list.
 */
export const CATCH_UP = script(
  PRELUDE,
  INSPECT,
  LOG,
  PERMITS,
  `
local function grant(epoch)
  if not ARGV[10] then return nil end
  if not isInReach(permits) then return '' end
  local known = inspect('HMGET', permits, 'epoch', 'since', 'h:' .. ARGV[10]) or {}
  if not known[3] then readPermits() end
  local since = completeSince(epoch, known[1], known[2]) or string.format('%.0f', ms)
  -- A Redis that refuses writes can still answer the catch-up.
  local reply = redis.pcall('HSET', permits, 'epoch', epoch, 'since', since, 'h:' .. ARGV[10], string.format('%.0f', ms + TERM))
  return type(reply) == 'number' and since or ''
end

local position, size, room = ARGV[5], tonumber(ARGV[8]), tonumber(ARGV[9])
local epoch, version = verify()
-- A few records at a time, since their size is not known beforehand. A range starts with one that we have.
local RANGE = 16
local function range() return redis.call('XRANGE', log, position, '+', 'COUNT', RANGE) end
local found = epoch == ARGV[6] and range() or {}
local status, records = 'complete', {}
if found[1] and found[1][1] == position then
  if #found == 1 and version == ARGV[7] then return { grant(epoch) } end
  local at = 2
  while found[at] do
    if #records >= size or room <= 0 then
      status = 'partial'
      break
    end
    position, records[#records + 1] = found[at][1], found[at][2]
    for _, text in ipairs(found[at][2]) do room = room - #text end
    if at == RANGE then found, at = range(), 2 else at = at + 1 end
  end
else
  if lost(position) then epoch, version = startOver() end
  status, position = 'gap', redis.call('XREVRANGE', log, '+', '-', 'COUNT', 1)[1][1]
end
local changed = version == ARGV[7] and {} or redis.call('HGETALL', state)
return { status, position, epoch, version, changed, records, ARGV[10] and (status == 'partial' and '' or grant(epoch)) }`,
)

/**
 * More KEYS, after the list of permits: stamps to delete. More ARGV: origin, subjects, '1' to wait for permits that
 * the list may lack, then the wide subjects. Returns the position and, if there is something to wait for, the name of
 * the list, the time left of a permit that it lacks, and the live holders with theirs, all with spaces between.
 * If the list is out of reach, only a '?' follows the position.
 */
export const INVALIDATE = script(
  PRELUDE,
  INSPECT,
  LOG,
  PERMITS,
  `
local epoch = verify()
local hasList, list, live = isInReach(permits), {}, {}
if hasList then list, live = readPermits() end
local since = completeSince(epoch, list.epoch, list.since)
if #KEYS > 3 then redis.call('DEL', unpack(KEYS, 4)) end
local previous = #live > 0 and redis.call('XREVRANGE', log, '+', '-', 'COUNT', 1)[1][1] or ''
local position = append(ARGV[5], ARGV[6], previous)
for i = 8, #ARGV do
  -- The cap keeps the state small even if loader names are made up without end.
  if ARGV[i] == '*' or redis.call('HLEN', state) > 10000 then
    newEpoch()
    epoch = token()
  else
    redis.call('HSET', state, 'version', token(), 'loader:' .. ARGV[i], token())
  end
end

if not hasList then return position .. ' ?' end
if not since and ARGV[7] == '1' then since = string.format('%.0f', ms) end
-- An epoch that this script began has lost no permit.
if since and (list.epoch ~= epoch or list.since ~= since) then redis.call('HSET', permits, 'epoch', epoch, 'since', since) end
local unlisted = ARGV[7] == '1' and since + TERM + 1 - ms or 0
if #live == 0 and unlisted <= 0 then return position end
return table.concat({ position, since or list.since or '-', unlisted, unpack(live) }, ' ')`,
)

/** KEYS: the list of permits, alone, so that a cluster finds it while its slot moves. Returns as INVALIDATE ends. */
export const HOLDERS = script(
  PRELUDE,
  INSPECT,
  'local permits = KEYS[1]',
  PERMITS,
  `
local _, live = readPermits()
return table.concat({ '-', TERM, unpack(live) }, ' ')`,
)

/** ARGV: fields of the list of permits. Returns their values, each on a line. */
export const ACKNOWLEDGEMENTS = script(`
local values = redis.call('HMGET', KEYS[1], unpack(ARGV))
for i = 1, #values do values[i] = values[i] or '' end
return table.concat(values, '\\n')`)

export const SET_FIELD = script(`redis.call('HSET', KEYS[1], ARGV[1], ARGV[2]) return ''`)
