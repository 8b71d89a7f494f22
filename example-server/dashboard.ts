import { fileURLToPath } from 'node:url'
import express, { type Response, type Router } from 'express'
import type { Cache, CacheEvent } from 'freshloader'
import type { Definitions } from './loaders.js'

const UPDATE_EVERY_MS = 500
const MAX_INVALIDATIONS_PER_UPDATE = 20

const folder = (path: string, base: string): string => fileURLToPath(new URL(path, base))

/** The page at `/`, and the stream of server-sent events that keeps its figures live. */
export function dashboard(
  cache: Cache<Definitions>,
  setup: { database: string; store: string },
): { router: Router; close(): void } {
  const streams = new Set<Response>()
  const router = express.Router()
  router.use(express.static(folder('page', import.meta.url)))
  router.use('/graphql-ws', express.static(folder('umd', import.meta.resolve('graphql-ws/package.json'))))

  router.get('/activity', (_, response) => {
    const send = (name: string, data: unknown): void => {
      response.write(`event: ${name}\ndata: ${JSON.stringify(data)}\n\n`)
    }
    const invalidations: CacheEvent[] = []
    let changed = true

    const update = (): void => {
      // `stats` walks the cache's memory, so an idle server does not call it.
      if (!changed || response.writableNeedDrain || response.writableEnded) return
      changed = false
      send('stats', cache.stats())
      send('invalidations', invalidations.splice(0))
    }
    const unobserve = cache.observe((event) => {
      changed = true
      if (event.type === 'invalidate') invalidations.push(event)
      if (invalidations.length > MAX_INVALIDATIONS_PER_UPDATE) invalidations.shift()
    })
    const timer = setInterval(update, UPDATE_EVERY_MS)
    streams.add(response)
    response.on('close', () => {
      streams.delete(response)
      clearInterval(timer)
      unobserve()
    })

    response.writeHead(200, { 'content-type': 'text/event-stream', 'cache-control': 'no-store' })
    send('setup', setup)
    update()
  })

  // An open stream would count as a request in progress, and hold up the server's stop.
  const close = (): void => {
    for (const response of streams) response.end()
  }
  return { router, close }
}
