import { createHash } from 'node:crypto'
import type { Pool } from 'undici'
import { NEARBY } from '../workers/airport-peers.js'
import type { Workload } from './airport-fleet.js'
import { Ledger } from './ledger.js'
import { range, seeded, shuffled } from './statistics.js'
import { CLIENTS, clients, type Ids, post, RENAME, zipf } from './traffic.js'

const PAGE_SIZE = 50

const SLOTS = range(PAGE_SIZE).map((at) => `a${at}`)
const QUERY = `query (${SLOTS.map((slot) => `$${slot}: ID!`).join(' ')}) {
  ${SLOTS.map((slot) => `${slot}: airport(ident: $${slot}) { ...row }`).join(' ')}
}
fragment row on Airport { ident name region { name country { name } airports(limit: ${NEARBY}) { ident name } } }`
/** Yoga orders fields by when they resolve, so a digest needs an order of its own. */
const FIELDS = [...SLOTS, 'ident', 'name', 'region', 'country', 'airports']

interface Airport {
  readonly ident: string
  readonly name: string
}

interface Page {
  readonly idents: readonly string[]
  readonly body: string
  /** Each server's latest answer. The clients share the machine, so they do not parse the same bytes again. */
  readonly answers: Map<Pool, { readonly bytes: Buffer; readonly airports: Airport[] }>
}

const variablesOf = (idents: readonly string[]): object =>
  Object.fromEntries(SLOTS.map((slot, at) => [slot, idents[at]]))

function pageOf(idents: readonly string[]): Page {
  return {
    idents,
    body: JSON.stringify({ query: QUERY, variables: variablesOf(idents) }),
    answers: new Map(),
  }
}

function pagesOf({ airport }: Ids): Page[] {
  return range(Math.floor(airport.length / PAGE_SIZE)).map((at) =>
    pageOf(airport.slice(at * PAGE_SIZE, (at + 1) * PAGE_SIZE)),
  )
}

/** Each version of an airport that the answer holds. */
async function read(server: Pool, { body, answers }: Page): Promise<Airport[]> {
  const headers = { 'content-type': 'application/json' }
  const response = await server.request({ path: '/graphql', method: 'POST', headers, body })
  const bytes = Buffer.from(await response.body.arrayBuffer())
  const latest = answers.get(server)
  if (latest?.bytes.equals(bytes)) return latest.airports

  const { data, errors } = JSON.parse(bytes.toString())
  if (errors || !data) throw new Error(`A request failed: ${JSON.stringify(errors)}`)
  const versions = new Map<string, Airport>()
  for (const row of Object.values<Airport & { region: { airports: Airport[] } }>(data)) {
    for (const { ident, name } of [row, ...row.region.airports])
      versions.set(`${ident} ${name}`, { ident, name })
  }
  const airports = [...versions.values()]
  answers.set(server, { bytes, airports })
  return airports
}

/** Clients that read pages of a directory of airports, and with `writes` rename airports on the pages that they read most. */
export function directory(repeats: boolean, writes: boolean): Workload {
  return {
    async warm(servers, ids) {
      const digest = createHash('sha256')
      const pages = pagesOf(ids)
      for (let first = 0; first < pages.length; first += CLIENTS / 2) {
        const answers = pages
          .slice(first, first + CLIENTS / 2)
          .flatMap(({ idents }) => servers.map((server) => post(server, QUERY, variablesOf(idents))))
        digest.update(JSON.stringify(await Promise.all(answers), FIELDS))
      }
      return digest.digest('hex')
    },

    traffic(servers, ids, writeShare) {
      const random = seeded(2)
      const ledger = new Ledger()
      const pages = pagesOf(ids)
      const drawIndex = zipf(Object.keys(pages), random)
      const draw = (): Page => pages[Number(drawIndex())] as Page
      const any = <Item>(items: readonly Item[]): Item => items[Math.floor(random() * items.length)] as Item

      const write = (): Promise<void> => {
        const id = any(draw().idents)
        return ledger.isBusy(id)
          ? write()
          : ledger.rename(id, (name) => post(any(servers), RENAME, { id, name }))
      }
      const isStale = async (): Promise<boolean> => {
        const page = repeats ? draw() : pageOf(shuffled(draw().idents, random))
        const moment = ledger.now
        return ledger.isStale(await read(any(servers), page), moment)
      }

      return clients(ledger, () => (writes && random() < writeShare ? write() : isStale()))
    },
  }
}
