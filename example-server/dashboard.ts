import { fileURLToPath } from 'node:url'
import express, { type RequestHandler, type Response, type Router } from 'express'
import type { Cache, CacheEvent } from 'freshloader'
import type { Database } from './database/connect.js'
import type { AirportRow } from './database/queries.js'
import type { Definitions } from './loaders.js'
import { runsSql } from './sql-count.js'

const UPDATE_EVERY_MS = 500
const MAX_EVENTS_PER_UPDATE = 20

/** The page cannot send SQL of its own, because the database may be a real one. */
const PLAIN_SQL = `update airports
set name = 'Akureyri ' ||
  to_char(now(), 'HH24:MI:SS.MS')
where ident = 'BIAR'
returning name`
const WRONG_ROW: AirportRow = { ident: 'BIHU', name: 'Wrong Field', type: 'MEDIUM', region_code: 'IS-6' }

/** Another site's page cannot send this type without asking first. */
const onlyJson: RequestHandler = (request, response, next) => {
  if (request.is('json')) next()
  else response.status(415).json({ errors: [{ message: 'Send application/json.' }] })
}

const folder = (path: string, base: string): string => fileURLToPath(new URL(path, base))

/** The page at `/`, and the stream of server-sent events that keeps its figures live. */
export function dashboard(
  cache: Cache<Definitions>,
  db: Database,
  store: string,
): { router: Router; close(): void } {
  const streams = new Set<Response>()
  const router = express.Router()
  router.use(express.static(folder('page', import.meta.url)))
  router.use('/graphql-ws', express.static(folder('umd', import.meta.resolve('graphql-ws/package.json'))))

  // What requests fetched. The totals in `stats` also count the audit's fetches.
  const reads: Record<string, { statements: number; ids: number }> = {}
  let responseHits = 0
  const checks = { count: 0, changes: 0 }
  cache.observe((event) => {
    if (event.type === 'check') {
      checks.count++
      checks.changes += event.changes
    }
    if (event.type === 'hit' && event.loader === '$responses') responseHits += event.count
    if (event.type !== 'batch' || !runsSql(event.loader)) return
    const { statements, ids } = reads[event.loader] ?? { statements: 0, ids: 0 }
    reads[event.loader] = { statements: statements + event.fetches, ids: ids + event.answered.source }
  })

  // It goes straight to the database, as psql or a job would.
  router.post('/plain-sql', onlyJson, async (_, response) => {
    const [airport] = await db.query<Pick<AirportRow, 'name'>>(PLAIN_SQL)
    response.json({ data: airport })
  })

  // A mistake on purpose, for the audit to catch.
  router.post('/wrong-value', onlyJson, async (_, response) => {
    response.json({ data: await cache.set('airport', WRONG_ROW.ident, WRONG_ROW) })
  })

  router.get('/activity', (_, response) => {
    const send = (name: string, data: unknown): void => {
      response.write(`event: ${name}\ndata: ${JSON.stringify(data)}\n\n`)
    }
    const invalidations: CacheEvent[] = []
    const caught: string[] = []
    let changed = true

    const update = (): void => {
      // `stats` walks the cache's memory, so an idle server does not call it.
      if (!changed || response.writableNeedDrain || response.writableEnded) return
      changed = false
      send('stats', { loaders: cache.stats(), reads, responseHits, checks })
      send('invalidations', invalidations.splice(0))
      send('caught', caught.splice(0))
    }
    const unobserve = cache.observe((event) => {
      changed = true
      if (event.type === 'invalidate') invalidations.push(event)
      if (event.type === 'error' && event.error.code === 'STALE_ENTRY') caught.push(event.error.message)
      for (const list of [invalidations, caught]) if (list.length > MAX_EVENTS_PER_UPDATE) list.shift()
    })
    const timer = setInterval(update, UPDATE_EVERY_MS)
    streams.add(response)
    response.on('close', () => {
      streams.delete(response)
      clearInterval(timer)
      unobserve()
    })

    response.writeHead(200, { 'content-type': 'text/event-stream', 'cache-control': 'no-store' })
    send('setup', { database: db.name, store, plainSql: PLAIN_SQL })
    update()
  })

  // An open stream would count as a request in progress, and hold up the server's stop.
  const close = (): void => {
    for (const response of streams) response.end()
  }
  return { router, close }
}
