import { changesSql } from 'freshloader/postgres'
import pg from 'pg'
import { startPostgres } from '../../services/postgres.js'
import { startProxy } from '../support/proxy.js'
import type { Fleet } from './fleet.js'
import { ROWS } from './protocol.js'
import type { Random } from './random.js'
import { awhile, type Faults, type Topology } from './topologies.js'
import { GROUP_SIZE, loadersOf } from './workload.js'

const TABLE = `
  CREATE TABLE counters (id int PRIMARY KEY, group_id int NOT NULL, version int NOT NULL);
  INSERT INTO counters SELECT id, id / ${GROUP_SIZE}, 0 FROM generate_series(0, ${ROWS - 1}) id`

/**
 * The database of the PostgreSQL mode. It runs without fsync, but a crash ends only its processes, and a commit is in
 * the kernel's hands before it is acknowledged. So none that counts is lost, and a row's version never goes back.
 */
export async function followedDatabase(servers: number) {
  const postgres = await startPostgres()
  const port = Number(new URL(postgres.url).port)
  // Only checks go through these, so that a server can lose its checks and go on fetching.
  const links = await Promise.all(Array.from({ length: servers }, () => startProxy(port)))
  const stop = () => Promise.all([postgres.stop(), ...links.map((link) => link.stop())])

  async function sql(text: string): Promise<void> {
    const client = new pg.Client(postgres.url)
    await client.connect()
    await client.query(text).finally(() => client.end())
  }

  async function breakLink(random: Random, how: 'hold' | 'cut'): Promise<void> {
    const link = random.pick(links)
    link[how]()
    // Often for longer than `outageStaleness`.
    await awhile(random)
    await awhile(random)
    link.restore()
  }

  const faults = (fleet: Fleet, { restart }: Topology): Faults => ({
    'restart PostgreSQL cleanly': (random) => postgres.restart('clean', () => awhile(random)),
    'crash PostgreSQL': (random) => postgres.restart('crash', () => awhile(random)),
    'start a server while PostgreSQL is down': (random) =>
      postgres.restart('crash', () => fleet.replace(random)),
    'drop the connections to PostgreSQL': () =>
      sql(`SELECT pg_terminate_backend(pid) FROM pg_stat_activity
        WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()`),
    'delay the checks of one server': (random) => breakLink(random, 'hold'),
    'cut the checks of one server': (random) => breakLink(random, 'cut'),
    ...(restart && {
      'restart Redis cleanly': (random) => restart('clean', () => awhile(random)),
      'crash Redis': (random) => restart('crash', () => awhile(random)),
      'crash PostgreSQL and Redis': () => restart('crash', () => postgres.restart('crash')),
    }),
  })

  try {
    await sql(TABLE)
    await sql(changesSql(loadersOf(async () => [], true)))
  } catch (thrown) {
    await stop()
    throw thrown
  }
  return { port, checkPortOf: (server: number) => links[server].port, faults, stop }
}
