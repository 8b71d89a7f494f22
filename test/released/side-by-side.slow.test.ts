// Guards the two promises to users: their programs keep working, and old and new servers can share one Redis.
import { execFile } from 'node:child_process'
import { randomUUID } from 'node:crypto'
import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { createCache } from 'freshloader'
import { redisStore } from 'freshloader/redis'
import { embeddedStore } from 'freshloader/store'
import { describe, expect, onTestFinished, test } from 'vitest'
import { compile, problemsIn, ROOT } from '../../scripts/compiler.js'
import { freshloader } from '../cli/terminal.js'
import { app } from '../faults/harness.js'
import { behindRelay } from '../hosts/hosts.js'
import { pushFleet } from '../push/holder.js'
import { read } from '../support/local.js'
import { table } from '../support/source.js'
import { until } from '../support/until.js'
import { redisWorld, useRedis } from '../support/world.js'
import { FIRST_RELEASE, RELEASES, useRelease } from './release.js'

const redis = useRedis()
const today = () => ({ createCache, redisStore, command: (...args) => freshloader(args) })

class Money {
  constructor(readonly cents: number) {}
}

const UUID = '7c9e6679-7425-40de-944b-e07fc1f90ae7'
const IDS = [1, '07', UUID, UUID.toUpperCase(), 'VXNlcjox', 'Zoë {a}:b *']
const rowOf = (id, name = 'v1') => ({ id, name, at: new Date(5), big: 2n ** 70n, price: new Money(250) })

/** Servers of any version on one namespace and one table. */
function fleet(...rows) {
  const namespace = `blog ${randomUUID()}`
  const db = table(...rows)
  const loaders = {
    user: { fetch: db.fetch },
    list: {
      batch: async (ids) => [await db.fetch(ids)],
      dependsOn: (members) => ({ user: members.map(({ id }) => id) }),
      tags: ['lists'],
    },
    member: { batch: (keys) => db.fetch(keys.map(({ user }) => user)), version: 2 },
  }
  const errors = []
  const server = (version, store = version.redisStore(redis().client()), options = {}) => {
    const onError = (error) => errors.push(error)
    const cache = version.createCache({
      namespace,
      loaders,
      store,
      classes: { Money },
      storeTimeout: '20s',
      onError,
      ...options,
    })
    onTestFinished(async () => {
      await cache.close()
      expect(errors).toEqual([])
    })
    return cache
  }
  return { namespace, db, server }
}

const readAll = (cache, id) =>
  Promise.all([
    read(cache, 'user', id),
    read(cache, 'user', id, { lang: 'fr' }),
    read(cache, 'list', id).then(([row]) => row),
  ])

describe.each(RELEASES)('beside %s', (commit) => {
  const release = useRelease(commit)
  const released = () => ({
    ...release().load('freshloader'),
    ...release().load('freshloader/redis'),
    command: release().command,
  })

  describe.each([
    ['the release', 'today’s code', released, today],
    ['today’s code', 'the release', today, released],
  ])('what %s does, seen by %s', (_one, _other, one, other) => {
    test.each(IDS)('entries for the ID %j are read without a fetch', async (id) => {
      const { db, server } = fleet(rowOf(id))
      const readEach = async (cache) => [
        ...(await readAll(cache, id)),
        await read(cache, 'member', { user: id, team: 2 }),
        await read(cache, 'user', 'nobody'),
      ]
      const expected = [...Array(4).fill(rowOf(id)), null]
      const writer = server(one())
      expect(await readEach(writer)).toStrictEqual(expected)
      await writer.close()
      db.calls.length = 0
      expect(await readEach(server(other()))).toStrictEqual(expected)
      expect(db.calls).toEqual([])
    })

    const WAYS = {
      invalidate: (cache, id) => cache.invalidate({ user: id }),
      invalidateAll: (cache) => cache.invalidateAll('user'),
      clear: (cache) => cache.clear(),
      writeThrough: (cache, id) => cache.writeThrough('user', id, () => rowOf(id, 'v2')),
      'the command': (_, id, namespace) =>
        one().command('invalidate', 'user', String(id), '--namespace', namespace, '--url', redis().url),
    }

    test.each(Object.entries(WAYS))('%s reaches memory and Redis', async (_name, invalidate) => {
      for (const id of IDS) {
        const { namespace, db, server } = fleet(rowOf(id))
        const reader = server(other())
        await readAll(reader, id)
        const late = server(other())
        await until(async () => (await late.peek('list', id)).status).toBe('hit')
        db.put(rowOf(id, 'v2'))
        await invalidate(server(one()), id, namespace)
        for (const cache of [late, reader])
          expect(await readAll(cache, id)).toEqual(Array(3).fill(rowOf(id, 'v2')))
      }
    })

    test('a tag drops the entries that carry it', async () => {
      const { db, server } = fleet(rowOf(1))
      const reader = server(other())
      await readAll(reader, 1)
      db.put(rowOf(1, 'v2'))
      await server(one()).invalidateTags('lists')
      expect((await readAll(reader, 1)).map(({ name }) => name)).toEqual(['v1', 'v1', 'v2'])
    })

    test('an invalidation stops a fetch that it races from being kept', async () => {
      const { db, server } = fleet(rowOf(1))
      const [writer, reader] = [server(one()), server(other())]
      const paused = db.pauseNext()
      const racing = read(reader, 'user', 1)
      await paused.reached
      db.put(rowOf(1, 'v2'))
      await writer.invalidate({ user: 1 })
      paused.open()
      await racing
      for (const cache of [reader, writer]) expect((await read(cache, 'user', 1)).name).toBe('v2')
    })

    test('a lock is held against the other version', async () => {
      const { server } = fleet()
      const [holder, rival] = [server(one()), server(other())]
      const lock = await holder.tryLock('import', '1m')
      expect(await rival.tryLock('import', '1m')).toBeNull()
      await lock.release()
      expect(await rival.tryLock('import', '1m')).not.toBeNull()
    })
  })

  test('the release invalidates a derived value without knowing of it', async () => {
    const world = redisWorld(redis())
    const db = table({ id: 1, name: 'v1' })
    const user = { fetch: db.fetch }
    const name = { uses: { user }, derive: async (id, { loaders }) => (await loaders.user.get(id)).name }
    const [a, b] = [1, 2].map(() => world.server({ user, name }))
    await read(a, 'name', 1)
    await world.settled()
    db.put({ id: 1, name: 'v2' })
    const { createCache, redisStore } = released()
    await createCache({
      namespace: world.namespace,
      loaders: { user },
      store: redisStore(redis().client()),
    }).invalidate({ user: 1 })
    expect([await read(b, 'name', 1), await read(a, 'name', 1)]).toEqual(['v2', 'v2'])
  })

  describe('a program written against the release', () => {
    test('finds every export', async () => {
      const paths = Object.keys(release().load('./package.json').exports).filter(
        (path) => !path.endsWith('.json'),
      )
      for (const specifier of paths.map((path) => `freshloader${path.slice(1)}`)) {
        const names = Object.keys(release().load(specifier))
        expect(Object.keys(await import(specifier))).toEqual(expect.arrayContaining(names))
      }
    })

    test('still compiles', () => {
      const { directory } = release()
      const files = ['test/types', 'test/install/programs', 'test/docs'].flatMap((folder) =>
        readdirSync(join(directory, folder))
          .filter((file) => file.endsWith('.ts') && !file.endsWith('.test.ts'))
          .map((file) => join(folder, file)),
      )
      // Within today's tree, where `freshloader` is today's source.
      const programs = new Map(
        files.map((file) => [join(ROOT, 'test/released', file), readFileSync(join(directory, file), 'utf8')]),
      )
      const program = compile([...programs.keys()], {}, programs)
      expect([...programs.keys()].flatMap((path) => problemsIn(program, path))).toEqual([])
    })

    test('still runs', async () => {
      const { directory } = release()
      const program = readFileSync(join(directory, 'test/install/programs/entries.mjs'), 'utf8')
      // Mercurius is installed only in integration/.
      const entries = Object.keys(release().load('./package.json').exports)
        .map((path) => path.slice(2))
        .filter((entry) => !['', 'package.json', 'mercurius'].includes(entry))
      const check = `assert.match(import.meta.resolve('freshloader'), /src.index\\.ts$/)`
      const args = ['--import', 'tsx', '--input-type=module', '-e', `${program}\n${check}`]
      const { stdout } = await promisify(execFile)(
        process.execPath,
        [...args, 'entries', 'import', redis().url, ...entries],
        { cwd: ROOT },
      )
      expect(stdout).toBe(`${entries.join('\n')}\n`)
    })

    test.each([
      ['Redis store', () => released().redisStore(redis().client())],
      ['embedded store', () => release().load('freshloader/store').embeddedStore()],
      [
        'middleware',
        () =>
          release()
            .load('freshloader/store')
            .withMiddleware(embeddedStore(), (_, next) => next()),
      ],
    ])('may give its %s to today’s cache', async (_name, connect) => {
      const { db, server } = fleet(rowOf(1))
      const store = connect()
      const [writer, reader] = [server(today(), store), server(today(), store)]
      await readAll(writer, 1)
      await until(async () => (await reader.peek('list', 1)).status).toBe('hit')
      db.put(rowOf(1, 'v2'))
      await writer.invalidate({ user: 1 })
      expect(await readAll(reader, 1)).toEqual(Array(3).fill(rowOf(1, 'v2')))
    })

    test('finds that today’s Redis store keeps the released contract', async () => {
      const store = redisStore(redis().client())
      const checks = release()
        .load('freshloader/conformance')
        .conformanceTests(() => store)
      expect(checks.length).toBeGreaterThan(10)
      for (const { run } of checks) await run()
    })
  })

  test('where scripts cannot call INFO, both versions share entries and invalidations', async () => {
    const { connect } = await behindRelay({ refusesInfoInScripts: true })
    const { world, db, loaders, server } = app(connect)
    const old = released()
    const a = server()
    const b = old.createCache({
      namespace: world.namespace,
      loaders,
      store: old.redisStore(connect()),
      storeTimeout: '20s',
    })
    onTestFinished(() => b.close())
    await a.warm()
    await b.forRequest()
    expect(await b.peek('user', 1)).toMatchObject({ status: 'hit', level: 'store' })
    await a.rename('v2')
    expect(await (await b.forRequest()).user.load(1)).toMatchObject({ name: 'v2' })
    await a.name()
    db.put({ id: 1, name: 'v3' })
    await b.clear()
    expect([await a.name(), world.errors]).toEqual(['v3', []])
  })

  if (commit === FIRST_RELEASE) {
    test('a holder of a permit that sees the release invalidate says so, and goes back to asking', async () => {
      const world = redisWorld(redis())
      const { db, server } = pushFleet(world)
      const holder = server()
      await holder.hold()
      const { createCache, redisStore } = released()
      db.put({ id: 1, name: 'v2' })
      await createCache({ namespace: world.namespace, store: redisStore(redis().client()) }).invalidate({
        user: 1,
      })
      await until(() => world.errors).toMatchObject([{ code: 'OLD_WRITER' }])
      for (let request = 0; request < 20; request++) expect(await holder.skips()).toBe(false)
      expect(await holder.name()).toBe('v2')
    })

    return
  }

  describe.each([
    ['the release', 'today’s code', released, today],
    ['today’s code', 'the release', today, released],
  ])('when %s writes and %s holds a permit', (_one, _other, one, other) => {
    test.each(['push', 'request'])('a writer with catchUp: %s gets its acknowledgement', async (catchUp) => {
      const { db, server } = fleet(rowOf(1))
      const writer = server(one(), undefined, { catchUp })
      const holder = server(other(), undefined, { catchUp: 'push' })
      const waits = []
      writer.observe((event) => event.type === 'permit-wait' && waits.push(event))
      const skips = async () => {
        const before = holder.pushStats().catchUps.skipped
        for (let request = 0; request < 5; request++) await read(holder, 'user', 1)
        return holder.pushStats().catchUps.skipped > before
      }
      // On a busy machine a permit can run out first, and a new list is waited out.
      for (let version = 2; !waits.some(({ slowest, expired }) => slowest && !expired); version++) {
        await until(skips).toBe(true)
        db.put(rowOf(1, `v${version}`))
        expect(await writer.invalidate({ user: 1 })).toEqual({ delivered: true })
        expect((await read(holder, 'user', 1)).name).toBe(`v${version}`)
      }
    })
  })

  test('today’s cache can push through the release’s store', async () => {
    const { db, server } = fleet(rowOf(1))
    const [a, b] = [1, 2].map(() =>
      server(today(), released().redisStore(redis().client()), { catchUp: 'push' }),
    )
    for (const cache of [a, b]) {
      await until(
        async () => (await read(cache, 'user', 1)) && cache.pushStats().catchUps.skipped,
      ).toBeGreaterThan(0)
    }
    db.put(rowOf(1, 'v2'))
    await a.invalidate({ user: 1 })
    for (const cache of [a, b]) expect((await read(cache, 'user', 1)).name).toBe('v2')
  })

  test.each([
    ['the release', released, today],
    ['today’s code', today, released],
  ])('a value that %s derives is shared, and dropped with its input', async (_name, one, other) => {
    const { db, server } = fleet(rowOf(1))
    const user = { fetch: db.fetch }
    const name = { uses: { user }, derive: async (id, { loaders }) => (await loaders.user.get(id)).name }
    const [a, b] = [one, other].map((version) => server(version(), undefined, { loaders: { user, name } }))
    await read(a, 'name', 1)
    await until(async () => (await b.peek('name', 1)).status).toBe('hit')
    db.put(rowOf(1, 'v2'))
    await b.invalidate({ user: 1 })
    expect([await read(a, 'name', 1), await read(b, 'name', 1)]).toEqual(['v2', 'v2'])
  })
})
