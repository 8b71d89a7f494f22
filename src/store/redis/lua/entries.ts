import { PRELUDE, script } from './script.js'

// docs/redis-format.md describes the entry that these scripts read and write.

/** Stamp and generation, then three doubles: fresh until, stored at, leased until. */
export const HEADER_BYTES = 48
export const TOKEN_BYTES = 12
/** A read stops once it has taken this many bytes of entries, which costs Redis a few milliseconds. */
export const STEP_BYTES = 1024 * 1024
const SMALL_BYTES = 32 * 1024
const IDS_AT_ONCE = 16
export const FOREVER = 2 ** 40

/** Milliseconds as Redis takes them: whole, positive and without an exponent. */
export const whole = (ms: number): string => String(Math.min(Math.max(1, Math.ceil(ms)), FOREVER))

const STAMPS = `
-- A stamp's key holds its token, then the server that made it. One that came from a snapshot or another
-- primary counts as gone, because its deletion may have been lost.
local function tokenIn(value)
  if not value then return false end
  local stamp = string.sub(value, 1, 12)
  return isToken(stamp) and value == stamp .. server and stamp
end

-- A stamp must outlive its entries, so its life is only ever extended.
local function hold(key, ms)
  -- Redis 7 can do it in one command.
  if redis.REDIS_VERSION_NUM then return redis.call('PEXPIRE', key, ms, 'GT') end
  if redis.call('PTTL', key) < tonumber(ms) then redis.call('PEXPIRE', key, ms) end
end

local function take(key, value, ms)
  local stamp = tokenIn(value)
  if stamp then
    hold(key, ms)
    return stamp
  end
  redis.call('SET', key, token() .. server, 'PX', ms)
  return token()
end`

/**
 * ARGV: nonce; the start of stamp keys; how many bytes of dependency lines to check; the largest entry to return
 * (0 for any); '1' if the IDs are in several slots; then for each read its loader, the end of its entry keys, its IDs
 * each followed by a space, and its generation, maxAge, lease (0 for no claim) and hold.
 * A read across slots has no claim, and takes an ID that this node may not serve for a miss.
 * Keys are built here, because encoding two for each ID was the client's largest cost. KEYS only route the call.
 *
 * Returns each ID's entry, or '', as far as it came: it stops after STEP_BYTES, or before an entry that is too large.
 * Then one string: the time, how many of the entries had their dependencies checked, the size of the entry that was
 * too large, and for each ID that needs replacing its index, the end of another's lease or 0, and its stamp.
 * Joining the entries would cost Redis more than all the rest.
 */
export const READ = script(
  PRELUDE,
  STAMPS,
  `
local call, pack, unpackHeader, byte, sub = redis.call, struct.pack, struct.unpack, string.byte, string.sub
local prefix, checkable, largest = ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4])
local isAcrossSlots = ARGV[5] == '1'
local entries, tickets, index, room, checked, holding = {}, {}, 0, ${STEP_BYTES}, nil, {}

-- Also true of a line that it has no room to check. That one and all later ones are left to the caller.
local function dependenciesHold(entry)
  local stop = string.find(entry, '\\n', 49, true)
  if not stop then return false end
  -- The caller has to take the line apart, which costs it far more than a payload of that size.
  room = room - 8 * (stop - 49)
  checkable = checkable - (stop - 49)
  if checkable < 0 then
    checked = checked or index
    return true
  end
  local items, keys = {}, {}
  for item in string.gmatch(sub(entry, 49, stop - 1), '%S+') do
    if not holding[item] then
      if #item <= 12 then return false end
      items[#keys + 1], keys[#keys + 1] = item, prefix .. sub(item, 13) .. '}'
    end
  end
  local values = #keys > 0 and call('MGET', unpack(keys))
  for i, item in ipairs(items) do
    if values[i] ~= sub(item, 1, 12) .. server then return false end
    holding[item] = true
  end
  return true
end

local function finish(tooLarge)
  entries[index + 1] = pack('>dI4I4', now, checked or index, tooLarge) .. table.concat(tickets)
  return entries
end

for arg = 6, #ARGV, 7 do
  local start, ending = prefix .. ARGV[arg] .. ':', ARGV[arg + 1]
  local generation, maxAge, lease, keep = ARGV[arg + 3], ARGV[arg + 4], ARGV[arg + 5], ARGV[arg + 6]
  local oldest, newest = math.max(0, now - maxAge * 1000), maxAge == '0' and 0 or math.huge
  local leaseOnly = generation .. pack('>ddd', 0, 0, now + lease * 1000) .. '\\n'

  local keys, count, claimed = {}, 0, {}
  for id in string.gmatch(ARGV[arg + 2], '([^ ]*) ') do
    local stampKey = start .. id .. '}'
    keys[count + 1], keys[count + 2], count = stampKey, stampKey .. ending, count + 2
  end

  local values, first, last, roomThen = nil, 0, 0, math.huge
  for at = 1, count, 2 do
    if room <= 0 then return finish(0) end
    local stampKey, entryKey = keys[at], keys[at + 1]
    if largest > 0 then
      -- Without the permission for STRLEN, the entry is read whatever its size.
      local size = redis.pcall('STRLEN', entryKey)
      if type(size) == 'number' and size > largest then return finish(size) end
    end
    -- A read that names an ID twice must see its own lease.
    if at > last or claimed[stampKey] then
      -- Entries can be megabytes, so several are read at once only after small ones.
      local ids = not isAcrossSlots and roomThen - room < ${SMALL_BYTES} and ${IDS_AT_ONCE} or 1
      first, last, roomThen = at, math.min(count, at + 2 * ids - 1), room
      values = redis.pcall('MGET', unpack(keys, first, last))
      if values.err and not isAcrossSlots then
        -- Unless the stamp cannot be read either, its slot is moving and this node lacks a key. That is a miss
        -- without a ticket. Here, a single declared key means a read of one ID.
        if #KEYS ~= 1 or redis.pcall('MGET', stampKey).err then call('MGET', unpack(keys, first, last)) end
        index, entries[1] = 1, ''
        return finish(0)
      end
    end
    local stamp, entry = values[at - first + 1], values[at - first + 2]
    local freshUntil, storedAt, leasedUntil = 0, 0, 0
    if entry then room = room - #entry end
    if stamp and entry and #entry > 48 then
      local a, b, c, d, e = unpackHeader('>c12c12ddd', entry)
      if a .. server == stamp and b == generation and (byte(entry, 49) == 10 or dependenciesHold(entry)) then
        freshUntil, storedAt, leasedUntil = c, d, e
      end
    end
    if not (storedAt > 0) then entry = '' end

    if lease ~= '0' and not (freshUntil > now and storedAt > oldest and storedAt < newest) then
      stamp, claimed[stampKey] = take(stampKey, stamp, keep), true
      local busy = leasedUntil > now
      if not busy and entry == '' then
        call('SET', entryKey, stamp .. leaseOnly, 'PX', lease)
      elseif not busy then
        call('SETRANGE', entryKey, 40, pack('>d', now + lease * 1000))
      end
      tickets[#tickets + 1] = pack('>I4dc12', index, busy and leasedUntil or 0, stamp)
    end
    index = index + 1
    entries[index] = entry
  end
end
return finish(0)`,
)

/**
 * ARGV: nonce; the start of stamp keys; a line "subject ending ticket freshFor keepFor overwrite" for each ID; then
 * each entry's body, which is empty to release the lease only. Returns a 1 or a 0 for each ID.
 */
export const WRITE = script(
  PRELUDE,
  STAMPS,
  `
local call, sub, stored = redis.call, string.sub, {}

-- The entry that is replaced can be megabytes. Without the permission for GETRANGE, all of it is read.
local hasRanges = true
local function startOf(key)
  local start = hasRanges and redis.pcall('GETRANGE', key, '0', '48')
  hasRanges = type(start) == 'string'
  return hasRanges and start or call('MGET', key)[1]
end

for subject, ending, stamps, seen, lease, freshFor, keepFor, overwrite in
  string.gmatch(ARGV[3], '([^ ]*) ([^ ]*) ([^ ]*) ([^ ]*) ([^ ]*) (%d+) (%d+) (%d)\\n') do
  local stampKey = ARGV[2] .. subject .. '}'
  local entryKey, body, result = stampKey .. ending, ARGV[#stored + 4], '0'
  -- Read one by one: a call can name an entry twice, and its second write must see the first.
  if call('MGET', stampKey)[1] == sub(stamps, 1, 12) .. server then
    local entry, storedAt, leasedUntil = startOf(entryKey), 0, 0
    if entry and #entry > 48 and sub(entry, 1, 24) == stamps then
      storedAt, leasedUntil = struct.unpack('>dd', entry, 33)
    end
    if body ~= '' and (not (storedAt > 0) or storedAt == tonumber(seen) or overwrite == '1') then
      call('SET', entryKey, stamps .. struct.pack('>ddd', now + freshFor * 1000, now, 0) .. body, 'PX', keepFor)
      hold(stampKey, keepFor)
      result = '1'
    elseif leasedUntil > 0 and leasedUntil == tonumber(lease) then
      if storedAt > 0 then
        call('SETRANGE', entryKey, 40, struct.pack('>d', 0))
      else
        call('DEL', entryKey)
      end
    end
  end
  stored[#stored + 1] = result
end
return table.concat(stored)`,
)

/** KEYS: stamps. ARGV: nonce, hold (0 to look without creating). Returns the tokens between spaces, '' if gone. */
export const STAMP = script(
  PRELUDE,
  STAMPS,
  `
local stamps = redis.call('MGET', unpack(KEYS))
for i = 1, #KEYS do
  stamps[i] = ARGV[2] ~= '0' and take(KEYS[i], stamps[i], ARGV[2]) or tokenIn(stamps[i]) or ''
end
return table.concat(stamps, ' ')`,
)

/** ARGV: nonce, then stamps in any slots. Returns as STAMP does, with '?' for one that this node may not serve. */
export const LOOK = script(
  PRELUDE,
  STAMPS,
  `
local stamps = {}
for i = 2, #ARGV do
  local values = redis.pcall('MGET', ARGV[i])
  stamps[i - 1] = values.err and '?' or tokenIn(values[1]) or ''
end
return table.concat(stamps, ' ')`,
)

export const DELETE = script(`redis.call('DEL', unpack(KEYS)) return ''`)

/** ARGV: owner, TTL. A repeat of the same call finds its own lock and succeeds. */
export const LOCK = script(`
local taken = redis.call('SET', KEYS[1], ARGV[1], 'NX', 'PX', ARGV[2]) or redis.call('GET', KEYS[1]) == ARGV[1]
return taken and '1' or '0'`)

/** ARGV: owner. */
export const UNLOCK = script(`
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return '0' end
redis.call('DEL', KEYS[1])
return '1'`)
