// While a machine is suspended, its wall clock goes on and `performance.now` stands still.
import { defineLoader } from 'freshloader'
import { withMiddleware } from 'freshloader/store'
import { afterEach, beforeEach, expect, test, vi } from 'vitest'
import { pushFleet } from '../push/holder.js'
import { read } from '../support/local.js'
import { users } from '../support/source.js'
import { embeddedWorld } from '../support/world.js'

const HOUR = 3_600_000
const wallClock = Date.now
let offset = 0
beforeEach(() => void vi.spyOn(Date, 'now').mockImplementation(() => wallClock() + offset))
afterEach(() => void vi.restoreAllMocks())

function moveWallClock(ms: number): void {
  offset += ms
}

function setUp(ttl = '10h') {
  const world = embeddedWorld()
  const db = users()
  const loaders = { user: defineLoader({ fetch: db.fetch, ttl }) }
  return {
    world,
    db,
    server: (options = {}) => world.server(loaders, options),
    name: async (cache) => (await read(cache, 'user', 1)).name,
  }
}

test.each(['maxStaleness', 'outageStaleness'])('a suspension counts towards %s', async (option) => {
  const { world, db, server, name } = setUp()
  let isCut = false
  const store = withMiddleware(world.connect(), (_, next) =>
    isCut ? Promise.reject(new Error('cut off')) : next(),
  )
  const reader = server({ store, [option]: '1h' })
  await name(reader)
  await world.settled()
  isCut = option === 'outageStaleness'
  db.put({ id: 1, name: 'v2' })
  await server().invalidate({ user: 1 })
  expect(await name(reader)).toBe('v1')
  moveWallClock(2 * HOUR)
  expect(await name(reader)).toBe('v2')
})

test('suspensions add up towards a TTL, and setting the clock back takes nothing off', async () => {
  const { world, db, server, name } = setUp()
  const reader = server()
  await name(reader)
  await world.settled()
  db.put({ id: 1, name: 'v2' })
  for (const hours of [6, -100]) {
    moveWallClock(hours * HOUR)
    expect(await name(reader)).toBe('v1')
  }
  moveWallClock(6 * HOUR)
  expect(await name(reader)).toBe('v2')
})

test('a suspension ends a permit', async () => {
  const holder = pushFleet(embeddedWorld()).server()
  await holder.hold()
  // A permit is usable for 450 ms, and `Date.now` gives a leap only to the millisecond.
  moveWallClock(455)
  expect(await holder.skips()).toBe(false)
})
