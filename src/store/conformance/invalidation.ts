import assert from 'node:assert/strict'
import { MAX_CALL_SIZE } from '../store.js'
import { at, type Checks, CLAIM, eventually, fillOf, SHORT } from './probe.js'

const one = at('1')
const list = at('1', '', 'list')

export const invalidationChecks: Checks = {
  async 'an invalidation covers all that its subject names, and nothing else'(a, b) {
    const places = [one, at('1', 'x'), at('10'), at('1', '', 'userProfile')]
    for (const [subject, dropped] of [
      ['user:1', 2],
      ['user', 3],
      ['*', 4],
    ] as const) {
      for (const place of places) await a.put(place, 'v1')
      await b.invalidate(subject)
      const expected = places.map((_, index) => (index < dropped ? undefined : 'v1'))
      assert.deepEqual(await a.texts(...places), expected)
    }
  },

  async 'the invalidation of an ID counts before the reader has caught up'(a, b) {
    await a.put(one, 'v1')
    await b.invalidate(
      ...Array.from({ length: MAX_CALL_SIZE }, (_, index) => `user:${MAX_CALL_SIZE - index}`),
    )
    assert.equal((await a.read(one)).entry, undefined)
  },

  async 'a write from before an invalidation is never readable'(a, b) {
    for (const subject of ['user:1', 'user', '*']) {
      const ticket = await a.ticket(one)
      await b.invalidate(subject)
      await b.catchUp()
      // A new stamp exists by the time that the old write arrives.
      await b.ticket(one)
      await a.write(one, ticket, fillOf('old', { overwrite: true }))
      assert.deepEqual([await a.texts(one), await b.texts(one)].flat(), [undefined, undefined])
    }
  },

  async 'a stamp is stable until it is invalidated or expires, and never returns'(a, b) {
    const subjects = ['post:1', 'post', '#:sale', '#']
    const before = await a.stamps(subjects)
    assert.deepEqual(await b.stamps(subjects), before)
    await b.invalidate(...subjects)
    for (const [index, stamp] of (await a.stamps(subjects)).entries())
      assert.notDeepEqual(stamp, before[index])
    const dependencies = await a.stamps(['post:2'], SHORT)
    await a.put(list, 'v1', { dependencies })
    await eventually(
      'an entry goes with the stamp of its dependency',
      async () => !(await a.read(list)).entry,
    )
  },

  async 'an entry goes with any of its dependencies'(a, b) {
    const subjects = ['post:1', 'post:2', 'post', '#:sale', '#']
    for (const subject of subjects) {
      await a.put(list, 'v1', { dependencies: await a.stamps(subjects) })
      await b.invalidate('post:3')
      assert.deepEqual((await b.read(list)).entry?.dependencies, subjects)
      await b.invalidate(subject)
      await b.stamps([subject])
      const { entry, ticket, busy } = await b.read(list, CLAIM)
      assert.equal(entry, undefined, `The entry must go with ${subject}.`)
      assert.ok(ticket && !busy, 'It must then be claimed like an absent one.')
      assert.equal(await b.write(list, ticket, fillOf('v2')), true)
    }
  },

  async 'a dependency that is invalidated before the write makes the entry unreadable'(a, b) {
    const [ticket, dependencies] = [await a.ticket(list), await a.stamps(['post:1'])]
    await b.invalidate('post:1')
    await a.write(list, ticket, fillOf('old', { dependencies }))
    assert.deepEqual(await b.texts(list), [undefined])
  },

  async 'a catch-up without a cursor is a gap, and fills add nothing to the log'(a, b) {
    assert.equal((await a.store.catchUp(a.namespace, undefined)).status, 'gap')
    await b.put(one, 'v1')
    assert.deepEqual(await a.catchUp(), { gap: false, records: [] })
  },

  async 'the log gives each record in order, also to a catch-up that is repeated'(a, b) {
    await b.invalidate('user:1', '#:sale')
    await a.invalidate('user:2')
    const { cursor } = a
    for (const _ of ['once', 'again']) {
      a.cursor = cursor
      const { gap, records } = await a.catchUp()
      // A store may write a record twice in a row.
      const lines = records.map((record) => `${record?.origin} ${record?.subjects}`)
      assert.equal(gap, false)
      assert.deepEqual(
        lines.filter((line, index) => line !== lines[index - 1]),
        [`${b.origin} user:1,#:sale`, `${a.origin} user:2`],
      )
    }
    assert.deepEqual(await a.catchUp(), { gap: false, records: [] })
  },

  async 'a reader far behind gets every record, or a gap'(a, b) {
    const subjects = Array.from({ length: 1200 }, (_, index) => `user:${index}`)
    await Promise.all(subjects.map((subject) => b.invalidate(subject)))
    const { gap, records } = await a.catchUp()
    const seen = new Set(records.flatMap((record) => record?.subjects))
    assert.ok(gap || subjects.every((subject) => seen.has(subject)), 'Records were lost without a gap.')
  },
}
