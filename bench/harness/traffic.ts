import { createHash } from 'node:crypto'
import type { Pool } from 'undici'
import type { Sql } from '../../example-server/database/connect.js'
import { updateAirport } from '../../example-server/database/queries.js'
import { NEARBY } from '../workers/airport-peers.js'
import { Ledger } from './ledger.js'
import { range, seeded, shuffled } from './statistics.js'

export const CLIENTS = 32

/** Each kind of page, with its share of the reads. */
const PAGES = {
  airport: {
    share: 0.5,
    fields: `{ ident name type region { name country { name } airports(limit: ${NEARBY}) { ident name } } }`,
    argument: 'ident',
  },
  region: { share: 0.3, fields: '{ name country { name } airports { ident name type } }', argument: 'code' },
  country: { share: 0.2, fields: '{ name regions { name airports { ident name } } }', argument: 'code' },
}

export const RENAME =
  'mutation ($id: ID!, $name: String!) { renameAirport(ident: $id, name: $name) { ident name } }'

type Kind = keyof typeof PAGES
export type Ids = Record<Kind, readonly string[]>

const KINDS = Object.keys(PAGES) as Kind[]
const field = (kind: Kind, id: string): string => `${kind}(${PAGES[kind].argument}: ${id})`

export interface Load {
  readonly seconds: number
  /** Of every request, in milliseconds. */
  readonly latencies: number[]
  readonly writes: number
  readonly stale: number
}

/** Draws the item of rank n with a chance in proportion to 1/n. Ranks are a fixed shuffle. */
export function zipf(items: readonly string[], random: () => number): () => string {
  const ranked = shuffled(items, seeded(1))
  let total = 0
  const bounds = ranked.map((_, rank) => (total += 1 / (rank + 1)))
  return () => {
    const point = random() * total
    let [low, high] = [0, bounds.length - 1]
    while (low < high) {
      const middle = (low + high) >>> 1
      if ((bounds[middle] as number) < point) low = middle + 1
      else high = middle
    }
    return ranked[low] as string
  }
}

export async function post(server: Pool, query: string, variables?: object): Promise<unknown> {
  const { body } = await server.request({
    path: '/graphql',
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify({ query, variables }),
  })
  const { data, errors } = (await body.json()) as { data?: unknown; errors?: unknown }
  if (errors || !data) throw new Error(`A request failed: ${JSON.stringify(errors)}`)
  return data
}

/** Reads every page on every server, and returns a digest of the answers. */
export async function readEverything(servers: readonly Pool[], ids: Ids): Promise<string> {
  const digest = createHash('sha256')
  for (const server of servers) {
    for (const kind of KINDS) {
      for (let first = 0; first < ids[kind].length; first += 100) {
        const aliases = ids[kind]
          .slice(first, first + 100)
          .map((id, at) => `a${at}: ${field(kind, JSON.stringify(id))} { ...page }`)
        const type = kind.charAt(0).toUpperCase() + kind.slice(1)
        const query = `{ ${aliases.join(' ')} } fragment page on ${type} ${PAGES[kind].fields}`
        digest.update(JSON.stringify(await post(server, query)))
      }
    }
  }
  return digest.digest('hex')
}

/** With `sql`, every other write goes straight to the database, and no server is told. */
export function traffic(
  servers: readonly Pool[],
  ids: Ids,
  writeShare: number,
  sql?: Sql,
): (ms: number) => Promise<Load> {
  const random = seeded(2)
  const ledger = new Ledger()
  const drawAirport = zipf(ids.airport, random)
  const pages = KINDS.flatMap((kind) => {
    const query = `query ($id: ID!) { ${field(kind, '$id')} ${PAGES[kind].fields} }`
    const page = { query, draw: zipf(ids[kind], random) }
    return range(Math.round(10 * PAGES[kind].share)).map(() => page)
  })
  const any = <Item>(items: readonly Item[]): Item => items[Math.floor(random() * items.length)] as Item

  let writes = 0
  const write = (server: Pool): Promise<void> => {
    let id = drawAirport()
    while (ledger.isBusy(id)) id = drawAirport()
    const isPlain = ++writes % 2 === 0
    return ledger.rename(id, (name) =>
      sql && isPlain ? updateAirport(sql, id, { name }) : post(server, RENAME, { id, name }),
    )
  }

  const isStale = async (): Promise<boolean> => {
    const { query, draw } = any(pages)
    const moment = ledger.now
    return ledger.isStale(await post(any(servers), query, { id: draw() }), moment)
  }
  return clients(ledger, () => (random() < writeShare ? write(any(servers)) : isStale()))
}

/**
 * Returns a function that runs the clients for a time. Each sends its next request when the last is answered.
 * `request` resolves with true for a stale read.
 */
export function clients(ledger: Ledger, request: () => Promise<unknown>): (ms: number) => Promise<Load> {
  return async (ms) => {
    const latencies: number[] = []
    let stale = 0
    const writesBefore = ledger.now
    const began = performance.now()
    const client = async (): Promise<void> => {
      for (let sent = began; sent - began < ms; sent = performance.now()) {
        if ((await request()) === true) stale++
        latencies.push(performance.now() - sent)
      }
    }
    await Promise.all(range(CLIENTS).map(client))
    return {
      seconds: (performance.now() - began) / 1000,
      latencies,
      writes: ledger.now - writesBefore,
      stale,
    }
  }
}
