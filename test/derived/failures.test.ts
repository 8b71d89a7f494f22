import { defineLoader } from 'freshloader'
import { describe, expect, test } from 'vitest'
import { flush } from '../support/clock.js'
import { gate } from '../support/gate.js'
import { local, read, readMany } from '../support/local.js'
import { table, users } from '../support/source.js'
import { embeddedWorld } from '../support/world.js'
import { over } from './over.js'

const outcomeOf = (promise) => promise.catch((error) => error.code ?? error.message)

describe.each(['derive', 'tags'])('a failure of %s that comes from an input', (where) => {
  function setUp() {
    const db = table({ id: 1, isSuspended: true })
    const user = defineLoader({ fetch: db.fetch })
    const check = (isSuspended) => {
      if (isSuspended) throw new Error('suspended')
      return []
    }
    const profile = defineLoader({
      uses: { user },
      async derive(id, { loaders }) {
        const { isSuspended } = await loaders.user.get(id)
        check(isSuspended && where === 'derive')
        return isSuspended ? 'go away' : 'welcome'
      },
      tags: (text) => check(text === 'go away'),
    })
    const page = defineLoader({
      uses: { profile },
      derive: (id, { loaders }) => outcomeOf(loaders.profile.load(id)),
    })
    const world = embeddedWorld()
    const [cache, writer] = [1, 2].map(() => world.server({ user, profile, page, site: over(page) }))
    const pardon = (server) => {
      db.put({ id: 1, isSuspended: false })
      return server.invalidate({ user: 1 })
    }
    return { db, cache, writer, pardon }
  }

  test.each(['profile', 'page', 'site'])(
    'does not reach a read of %s that starts after the write',
    async (name) => {
      const { db, cache, writer, pardon } = setUp()
      const paused = db.pauseNext()
      const early = outcomeOf(read(cache, name, 1))
      await paused.reached
      await pardon(writer)
      const late = outcomeOf((await cache.forRequest())[name].load(1))
      await flush()
      paused.open()
      expect([await early, await late]).toEqual(['suspended', 'welcome'])
    },
  )

  test.each(['profile', 'page', 'site'])('is forgotten for %s by the request that writes', async (name) => {
    const { cache, pardon } = setUp()
    const loader = (await cache.forRequest())[name]
    expect(await outcomeOf(loader.load(1))).toBe('suspended')
    await pardon(cache)
    expect(await loader.load(1)).toBe('welcome')
  })
})

describe.each(['card', 'page'])('a request that joins a read of %s', (name) => {
  /** The source fails a whole batch for one bad ID, and quotes it. */
  function setUp(options, derive) {
    const source = { held: undefined, name: 'v1' }
    const user = defineLoader({
      ...options,
      async fetch(ids) {
        await source.held?.pass()
        const bad = ids.find((id) => id.startsWith('typo'))
        if (bad) throw new Error(`invalid input syntax for uuid: "${bad}"`)
        return ids.map((id) => ({ id, name: source.name }))
      },
    })
    const card = defineLoader({ uses: { user }, derive })
    const { cache, clock } = local({ user, card, page: over(card) })
    const joinBadBatch = async () => {
      source.held = gate()
      const first = readMany(cache, name, ['typo-secret', 'good'])
      await source.held.reached
      const loader = (await cache.forRequest())[name]
      const second = loader.load('good')
      await flush()
      source.held.open()
      await first
      return [await second, loader.staleInfo('good')]
    }
    return { source, cache, clock, joinBadBatch }
  }

  test('does not get what was made from the failure of another ID', async () => {
    const { joinBadBatch } = setUp({}, (id, { loaders }) => outcomeOf(loaders.user.load(id)))
    expect(await joinBadBatch()).toEqual([{ id: 'good', name: 'v1' }, undefined])
  })

  test('does not get an expired value because of another ID', async () => {
    const options = { ttl: '1s', staleIfError: { window: '1h' } }
    const { source, cache, clock, joinBadBatch } = setUp(options, (id, { loaders }) => loaders.user.get(id))
    await read(cache, name, 'good')
    await clock.advance(5000)
    source.name = 'v2'
    expect(await joinBadBatch()).toEqual([{ id: 'good', name: 'v2' }, undefined])
  })

  test('does not get what another ID has primed', async () => {
    const { joinBadBatch } = setUp({}, async (id, { loaders }) => {
      if (id !== 'good') loaders.user.prime('good', { name: id })
      return (await Promise.all([loaders.user.get('good'), loaders.user.get('other')]))[0]
    })
    expect(await joinBadBatch()).toEqual([{ id: 'good', name: 'v1' }, undefined])
  })

  test('is not refused because the other has used up its fetches', async () => {
    const held = gate()
    const slow = defineLoader({ maxBatchSize: 1, batch: (ids) => held.pass().then(() => ids) })
    const user = defineLoader({ fetch: users().fetch })
    const card = over(user)
    const cache = embeddedWorld().server(
      { slow, user, card, page: over(card) },
      { limits: { maxFetches: 4 } },
    )
    const [greedy, modest] = [await cache.forRequest(), await cache.forRequest()]
    const busy = greedy.slow.loadMany([1, 2, 3, 4])
    await held.reached
    const outcomes = await Promise.all([greedy, modest].map((loaders) => outcomeOf(loaders[name].load(1))))
    held.open()
    await busy
    expect(outcomes).toEqual(['LIMIT_EXCEEDED', { id: 1, name: 'v1' }])
  })
})
