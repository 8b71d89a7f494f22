import assert from 'node:assert/strict'
import { type Checks, eventually, LONG, SHORT } from './probe.js'

export const lockChecks: Checks = {
  async 'a lock has one owner, who alone can free it'({ store: a, namespace }, { store: b }) {
    const taken = await Promise.all([
      a.lock(namespace, 'job', 'a', LONG),
      b.lock(namespace, 'job', 'b', LONG),
    ])
    assert.deepEqual(taken.toSorted(), [false, true])
    const [owner, other] = taken[0] ? (['a', 'b'] as const) : (['b', 'a'] as const)
    assert.equal(await a.lock(namespace, 'job', owner, LONG), true, 'A repeated call must succeed.')
    assert.equal(await a.unlock(namespace, 'job', other), false)
    assert.equal(await a.lock(namespace, 'job', other, LONG), false)
    assert.equal(await b.unlock(namespace, 'job', owner), true)
    assert.equal(await b.unlock(namespace, 'job', owner), false)
    assert.equal(await a.lock(namespace, 'job', other, LONG), true)
  },

  async 'a lock expires'({ store: a, namespace }, { store: b }) {
    assert.equal(await a.lock(namespace, 'job', 'a', SHORT), true)
    await eventually('the lock expires', () => b.lock(namespace, 'job', 'b', LONG))
    assert.equal(await a.unlock(namespace, 'job', 'a'), false)
  },

  async 'locks are apart from each other and from invalidations'(probe) {
    const { store, namespace } = probe
    await store.lock(namespace, 'job', 'a', LONG)
    assert.equal(await store.lock(namespace, 'job2', 'b', LONG), true)
    assert.equal(await store.lock(`${namespace}2`, 'job', 'b', LONG), true)
    await probe.invalidate('job', '*')
    assert.equal(await store.lock(namespace, 'job', 'b', LONG), false)
  },
}
