import assert from 'node:assert/strict'
import { setTimeout } from 'node:timers/promises'
import { MAX_CALL_SIZE } from '../store.js'
import { at, type Checks, CLAIM, eventually, fillOf, LONG, Probe, SHORT } from './probe.js'

const one = at('1')

export const entryChecks: Checks = {
  async 'an entry comes back byte for byte, to every server'(a, b) {
    for (const data of [
      Buffer.from(Array.from({ length: 256 }, (_, byte) => byte)),
      '\né 😀\0',
      'x'.repeat(1e6),
    ]) {
      await a.put(one, data)
      const { entry, ticket } = await b.read(one, CLAIM)
      assert.ok(entry?.data.equals(Buffer.from(data)), 'The data must be as it was written.')
      assert.equal(ticket, undefined, 'A fresh entry needs no ticket.')
    }
  },

  async 'namespaces, loaders, IDs and variants are kept apart'(a) {
    const places = [
      one,
      at('10'),
      at(''),
      at('~%7b'),
      at('1', 'x'),
      at('1x'),
      at('1', 'X'),
      at('1', '', 'user1'),
    ]
    for (const [index, place] of places.entries()) await a.put(place, `${index}`)
    const other = new Probe(a.store, `${a.namespace}2`)
    assert.deepEqual(await other.texts(one), [undefined])
    await other.invalidate('user:1', 'user', '*')
    assert.deepEqual(await a.catchUp(), { gap: false, records: [] })
    assert.deepEqual(await a.texts(...places), Object.keys(places))
  },

  async 'a full batch is answered in order'({ store, namespace, cursor }) {
    const ids = Array.from({ length: MAX_CALL_SIZE / 2 }, (_, index) => `${index}`)
    const reads = ['user', 'post'].map((loader) => ({ loader, variant: '', ids, claim: CLAIM }))
    const tickets = (await store.read(namespace, cursor, reads)).flat().map((slot) => slot.ticket as string)
    const places = reads.flatMap(({ loader }) => ids.map((id) => at(id, '', loader)))
    const texts = places.map((_, index) => (index % 3 === 0 ? undefined : `${index}`))
    const writes = places.map((place, index) => {
      const text = texts[index]
      return { ...place, ticket: tickets[index] as string, fill: text ? fillOf(text) : undefined }
    })
    assert.deepEqual(await store.write(namespace, writes), texts.map(Boolean))
    const slots = await store.read(namespace, cursor, reads)
    assert.deepEqual(
      slots.map((part) => part.length),
      [ids.length, ids.length],
    )
    assert.deepEqual(
      slots.flat().map((slot) => slot.entry?.data.toString()),
      texts,
    )
  },

  async 'an entry tells its age, and needs replacing from maxAge on'(a) {
    await a.put(one, 'v1')
    await eventually(
      'the entry is older than maxAge',
      async () => (await a.read(one, { ...CLAIM, maxAge: SHORT })).ticket,
    )
    const { entry } = await a.read(one)
    assert.ok(entry && entry.age >= SHORT - 1, 'The age must be in milliseconds.')
    assert.ok(Math.abs(entry.age + entry.freshFor - LONG) <= 2, 'Age and freshFor must add up to the TTL.')
  },

  async 'an expired entry stays until keepFor has passed'(a) {
    await a.put(one, 'v1', { freshFor: SHORT })
    await a.put(at('2'), 'v1', { freshFor: SHORT, keepFor: SHORT })
    await eventually('an entry goes after keepFor', async () => !(await a.read(at('2'))).entry)
    const { entry, ticket } = await a.read(one, CLAIM)
    assert.ok(entry && entry.freshFor <= 0, 'An expired entry must be returned, with freshFor at or below 0.')
    assert.ok(ticket, 'An expired entry needs replacing.')
  },

  async 'a stamp outlives its entries'(a) {
    // The hold doubles until the write arrives within it, however slow the machine.
    let hold = SHORT
    while (!(await a.write(one, await a.ticket(one, { hold, lease: 1 }), fillOf('v1')))) {
      hold *= 2
      assert.ok(hold < LONG, 'A write with a good ticket must store its entry.')
    }
    await a.stamps(['user:1'], 1)
    await setTimeout(hold + SHORT)
    assert.deepEqual(await a.texts(one), ['v1'])
  },

  async 'one claim wins the lease, and a plain read takes none'(a, b) {
    assert.equal((await a.read(one)).ticket, undefined)
    const slots = await Promise.all([a, b, a, b].map((probe) => probe.read(one, CLAIM)))
    assert.equal(slots.filter((slot) => !slot.busy).length, 1, 'Exactly one claim must win the lease.')
    const { ticket } = slots.find((slot) => slot.busy) ?? {}
    assert.equal(await b.write(one, ticket as string, fillOf('v1')), true, 'A busy ticket is good too.')
  },

  async 'only its holder releases a lease, and the old entry stays'(a, b) {
    for (const text of [undefined, 'v1']) {
      const place = at(`${text}`)
      if (text) await a.put(place, text)
      const held = await a.ticket(place)
      assert.equal(await b.write(place, await b.ticket(place)), false)
      assert.equal((await b.read(place, { ...CLAIM, maxAge: 0 })).busy, true, 'Another must not release it.')
      await a.write(place, held)
      const { busy, entry } = await b.read(place, { ...CLAIM, maxAge: 0 })
      assert.ok(!busy, 'A write without a fill must release the lease.')
      assert.equal(entry?.data.toString(), text)
    }
  },

  async 'a lease ends with its time, or with an invalidation'(a, b) {
    await a.ticket(one, { lease: SHORT })
    await eventually('the lease expires', async () => !(await b.read(one, CLAIM)).busy)
    await a.invalidate('user:1')
    assert.ok(!(await a.read(one, CLAIM)).busy, 'An invalidation must end the lease.')
  },

  async 'a call that names an entry twice treats the two in turn'({ store, namespace, cursor }) {
    const read = { ...one, ids: [one.id], claim: CLAIM }
    const slots = (await store.read(namespace, cursor, [read, read])).flat()
    assert.equal(slots.filter((slot) => !slot.busy).length, 1, 'Exactly one claim must win the lease.')
    const writes = slots.map(({ ticket = '' }) => ({ ...one, ticket, fill: fillOf('v1') }))
    assert.deepEqual(await store.write(namespace, writes), [true, false])
  },

  async 'the first of two fills wins, unless the second overwrites'(a, b) {
    const [first, second] = [await a.ticket(one), await b.ticket(one)]
    await a.write(one, first, fillOf('first'))
    assert.equal(await b.write(one, second, fillOf('second')), false)
    assert.deepEqual(await a.texts(one), ['first'])
    assert.equal(await b.write(one, second, fillOf('second', { overwrite: true })), true)
    assert.deepEqual(await a.texts(one), ['second'])
  },
}
