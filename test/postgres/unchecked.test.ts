import { defineLoader } from 'freshloader'
import { expect, test } from 'vitest'
import { flush } from '../support/clock.js'
import { type Gate, gate } from '../support/gate.js'
import { read } from '../support/local.js'
import { blog } from './blog.js'
import { newDatabase, usePostgres } from './databases.js'

const postgres = usePostgres()

// While checks fail, requests do not wait for the one that probes the database. It may have been sent before a commit.
test.each(['an outage', 'a failed start'])(
  'a request that passes the check which ends %s does not trust the store',
  async (trouble) => {
    const { db, sql, clock, warm, unstarted, misses } = await blog(await newDatabase(postgres()))
    await warm()
    let isDown = trouble === 'a failed start'
    let held: Gate | undefined
    const query = async (text, values) => {
      if (isDown) throw new Error('the database is down')
      const result = await db.query(text, values)
      if (text.includes('.read(')) await held?.pass()
      return result
    }
    const cache = unstarted({ db: { query }, outageStaleness: 0 })
    await cache.forRequest()
    isDown = true
    for (let failures = 0; failures < 5; failures++) await cache.forRequest()
    isDown = false
    await clock.advance(5000)

    held = gate()
    await cache.forRequest()
    await held.reached
    await sql("UPDATE users SET name = 'Lovelace' WHERE id = 1")
    const loaders = await cache.forRequest()
    const checked = new Promise((resolve) =>
      cache.observe((event) => event.type === 'check' && resolve(event)),
    )
    const probe = held
    held = gate()
    probe.open()
    expect(await checked).toMatchObject({ ok: true })
    await flush()
    const user = await loaders.user.load(1)
    held.open()
    expect(user).toEqual({ id: 1, name: 'Lovelace' })

    // With the next check, the store is in use again.
    expect(await misses(cache)).not.toContain('post 1')
  },
)

test.each(['a failed start', 'a missing trigger'])(
  'after %s, a request does not join a derived value that began before a commit',
  async (trouble) => {
    const { db, sql, loaders, unstarted } = await blog(await newDatabase(postgres()))
    const { user } = loaders
    const held = gate()
    const name = defineLoader({
      uses: { user },
      derive: (id: number, { loaders }) =>
        loaders.user.load(id).then((row) => held.pass().then(() => row.name)),
    })
    const down = { query: () => Promise.reject(new Error('the database is down')) }
    const cache = unstarted({
      own: { user, name },
      leaseWait: 0,
      db: trouble === 'a failed start' ? down : db,
    })
    if (trouble === 'a missing trigger') {
      await cache.sync()
      await sql('ALTER TABLE users DISABLE TRIGGER USER')
      await cache.sync()
    }
    const early = read(cache, 'name', 1)
    await held.reached
    await sql("UPDATE users SET name = 'Lovelace' WHERE id = 1")
    const joined = new Promise((resolve) => cache.observe((event) => event.type === 'join' && resolve(event)))
    const late = read(cache, 'name', 1)
    await Promise.race([joined, late])
    held.open()
    expect([await early, await late]).toEqual(['Ada', 'Lovelace'])
  },
)

test('a derived entry that was read from the store before the first check is not used after it', async () => {
  const { db, sql, warm, unstarted, world } = await blog(await newDatabase(postgres()))
  await warm()
  let isDown = true
  const query = (text, values) => (isDown ? Promise.reject(new Error('down')) : db.query(text, values))
  const cache = unstarted({ db: { query }, leaseWait: 0 })
  await cache.forRequest()
  await sql("UPDATE users SET name = 'Lovelace' WHERE id = 1")
  const reply = world.hold('read', 'reply')
  const profile = read(cache, 'profile', 1)
  await reply.reached
  isDown = false
  await cache.sync()
  reply.open()
  expect((await profile)[0].name).toBe('Lovelace')
})
