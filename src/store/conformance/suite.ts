import { randomUUID } from 'node:crypto'
import { callback } from '../../definition/check.js'
import { checkStore } from '../middleware.js'
import type { Store } from '../store.js'
import { entryChecks } from './entries.js'
import { invalidationChecks } from './invalidation.js'
import { lockChecks } from './locks.js'
import { Probe } from './probe.js'

/** One test, for any runner. `run` rejects if the store breaks the rule that `name` states. */
export interface ConformanceTest {
  readonly name: string
  run(): Promise<void>
}

/**
 * The tests that a `Store` must pass. Each calls `connect` twice, for two servers on the same data, and works in
 * new namespaces that start with `conformance-`. It closes and deletes nothing.
 */
export function conformanceTests(connect: () => Store | PromiseLike<Store>): ConformanceTest[] {
  callback()(connect, { path: 'the argument of conformanceTests' })
  const open = async (namespace: string): Promise<Probe> => {
    const probe = new Probe(checkStore(await connect(), { path: 'the result of connect' }), namespace)
    await probe.catchUp()
    return probe
  }
  return Object.entries({ ...entryChecks, ...invalidationChecks, ...lockChecks }).map(([name, check]) => ({
    name,
    async run(): Promise<void> {
      const namespace = `conformance-${randomUUID()}`
      await check(await open(namespace), await open(namespace))
    },
  }))
}
