import assert from 'node:assert/strict'
import type { Runner } from '../harness/interleave.js'
import { range, seeded } from '../harness/statistics.js'
import { type Config, poolAt, UPDATE_ONE } from './items.js'

const CLIENTS = 4

/** Each client updates one row at a time, in a transaction of its own. A sample is the updates per second. */
export async function start({ databaseUrl, rows }: Omit<Config, 'port'>): Promise<Runner<number>> {
  const pool = poolAt(databaseUrl)
  const clients = await Promise.all(range(CLIENTS).map(() => pool.connect()))
  const random = seeded(1)
  let updates = 0
  return {
    async round(ms) {
      const [began, before] = [performance.now(), updates]
      await Promise.all(
        clients.map(async (client) => {
          while (performance.now() - began < ms) {
            // Prepared, because the cheaper an update is, the more the trigger shows.
            await client.query({ name: 'update', text: UPDATE_ONE, values: [Math.floor(random() * rows)] })
            updates++
          }
        }),
      )
      return (1000 * (updates - before)) / (performance.now() - began)
    },
    async verify() {
      assert.deepEqual((await pool.query('select sum(count)::int from items')).rows, [{ sum: updates }])
      return ''
    },
  }
}
