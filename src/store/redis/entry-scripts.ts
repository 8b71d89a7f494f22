import { PRELUDE, script } from './script.js'

// docs/redis-format.md describes the entry that these scripts read and write.

/** Stamp and generation, then three doubles: fresh until, stored at, leased until. */
export const HEADER_BYTES = 48
export const TOKEN_BYTES = 12

const STAMPS = `
-- A stamp's key holds its token, then the server that made it. One that came from a snapshot or another
-- primary counts as gone, because its deletion may have been lost.
local function tokenIn(value)
  local stamp = value and string.sub(value, 1, 12)
  return isToken(stamp) and value == stamp .. server and stamp
end

-- A stamp must outlive its entries, so its life is only ever extended.
local function hold(key, ms)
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
 * KEYS: a stamp and an entry for each ID. ARGV: nonce; the start of stamp keys, or '' to leave dependencies
 * unchecked; then for each read its number of IDs, generation, maxAge, lease (0 for no claim) and hold.
 * Returns one string: the time, then for each ID a status (0 no ticket, 1 lease won, 2 lease held by another),
 * the entry's length, the stamp if there is a ticket, and the entry.
 */
export const READ = script(
  PRELUDE,
  STAMPS,
  `
local pack, unpackHeader, byte = struct.pack, struct.unpack, string.byte
local prefix = ARGV[2]

local function dependenciesHold(entry)
  local stop = string.find(entry, '\\n', 49, true)
  if not stop then return false end
  for item in string.gmatch(string.sub(entry, 49, stop - 1), '%S+') do
    local value = redis.call('MGET', prefix .. string.sub(item, 13) .. '}')[1]
    if value ~= string.sub(item, 1, 12) .. server then return false end
  end
  return true
end

local values = redis.call('MGET', unpack(KEYS))
local reply, parts, key = { pack('>d', now) }, 1, 1
-- A call can name a key twice. Once it has written, what it read at the start may be out of date.
local wrote = false
for arg = 3, #ARGV, 5 do
  local generation, lease, keep = ARGV[arg + 1], ARGV[arg + 3], ARGV[arg + 4]
  local oldest, claims = math.max(0, now - ARGV[arg + 2] * 1000), lease ~= '0'
  local newest = ARGV[arg + 2] == '0' and 0 or math.huge
  for _ = 1, tonumber(ARGV[arg]) do
    local stamp, entry = values[key], values[key + 1]
    if wrote and wrote[KEYS[key]] then stamp, entry = unpack(redis.call('MGET', KEYS[key], KEYS[key + 1])) end
    local freshUntil, storedAt, leasedUntil = 0, 0, 0
    if stamp and entry and #entry > 48 then
      local a, b, c, d, e = unpackHeader('>c12c12ddd', entry)
      if a .. server == stamp and b == generation and (byte(entry, 49) == 10 or prefix == '' or dependenciesHold(entry)) then
        freshUntil, storedAt, leasedUntil = c, d, e
      end
    end
    if not (storedAt > 0) then entry = '' end

    if not claims or (freshUntil > now and storedAt > oldest and storedAt < newest) then
      reply[parts + 1] = pack('>BI4', 0, #entry)
    else
      stamp = take(KEYS[key], stamp, keep)
      wrote = wrote or {}
      wrote[KEYS[key]] = true
      local status = leasedUntil > now and 2 or 1
      if status == 1 and entry == '' then
        redis.call('SET', KEYS[key + 1], stamp .. generation .. pack('>ddd', 0, 0, now + lease * 1000) .. '\\n', 'PX', lease)
      elseif status == 1 then
        redis.call('SETRANGE', KEYS[key + 1], 40, pack('>d', now + lease * 1000))
      end
      reply[parts + 1] = pack('>BI4c12', status, #entry, stamp)
    end
    reply[parts + 2] = entry
    parts, key = parts + 2, key + 2
  end
end
return table.concat(reply)`,
)

/**
 * KEYS: a stamp and an entry for each ID. ARGV: nonce, then for each ID "ticket freshFor keepFor overwrite"
 * and the entry's body, which is empty to release the lease only. Returns a 1 or a 0 for each ID.
 */
export const WRITE = script(
  PRELUDE,
  STAMPS,
  `
-- A call can name an entry twice, and its second write must see the first.
local values, stored, visited = redis.call('MGET', unpack(KEYS)), {}, {}
for key = 1, #KEYS, 2 do
  local stamps, seen, lease, freshFor, keepFor, overwrite =
    string.match(ARGV[key + 1], '^(%S+) (%S+) (%S+) (%d+) (%d+) (%d)$')
  local entry, body, result = values[key + 1], ARGV[key + 2], '0'
  if visited[KEYS[key + 1]] then entry = redis.call('MGET', KEYS[key + 1])[1] end
  visited[KEYS[key + 1]] = true
  if stamps and values[key] == string.sub(stamps, 1, 12) .. server then
    local storedAt, leasedUntil = 0, 0
    if entry and #entry > 48 and string.sub(entry, 1, 24) == stamps then
      storedAt, leasedUntil = struct.unpack('>dd', entry, 33)
    end
    if body ~= '' and (not (storedAt > 0) or storedAt == tonumber(seen) or overwrite == '1') then
      redis.call('SET', KEYS[key + 1], stamps .. struct.pack('>ddd', now + freshFor * 1000, now, 0) .. body, 'PX', keepFor)
      hold(KEYS[key], keepFor)
      result = '1'
    elseif leasedUntil > 0 and leasedUntil == tonumber(lease) then
      if storedAt > 0 then
        redis.call('SETRANGE', KEYS[key + 1], 40, struct.pack('>d', 0))
      else
        redis.call('DEL', KEYS[key + 1])
      end
    end
  end
  stored[#stored + 1] = result
end
return table.concat(stored)`,
)

/** KEYS: stamps. ARGV: nonce, hold (0 to look without creating). Returns the tokens, '' for one that is gone. */
export const STAMP = script(
  PRELUDE,
  STAMPS,
  `
local stamps = redis.call('MGET', unpack(KEYS))
for i = 1, #KEYS do
  stamps[i] = ARGV[2] ~= '0' and take(KEYS[i], stamps[i], ARGV[2]) or tokenIn(stamps[i]) or ''
end
return stamps`,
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
