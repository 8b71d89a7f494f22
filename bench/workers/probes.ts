import assert from 'node:assert/strict'
import { EventEmitter, once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Setup, Source } from '../contenders/contender.js'
import { CONTENDERS, type ContenderName } from '../contenders/index.js'
import { range } from '../harness/statistics.js'
import { linkTo } from './link.js'

export interface Config {
  readonly name: ContenderName
  readonly port: number
}

export interface Hung {
  readonly answered: number
  readonly failed: number
  readonly ms: number
}

export interface Api {
  /** Whether every later read is fresh, when a write and its invalidation overtake a fetch. */
  racingWrite(): Promise<boolean>
  /** Whether a server is fresh once it has reconnected, having been away during an invalidation. */
  droppedConnection(): Promise<boolean>
  /** How many IDs are fetched for 100 concurrent requests, on 4 servers, for the same 50 cold IDs. */
  stampede(): Promise<number>
  /** The type in which a Date reaches a second server. */
  date(): Promise<string>
  /** 20 requests in a row, each for one warm and one cold ID, given up after `limitMs`. */
  hungRedis(limitMs: number, commandTimeout?: number): Promise<Hung>
}

interface Item {
  readonly version?: number
  readonly at?: unknown
}

interface Server {
  read(...ids: string[]): Promise<Item[]>
  invalidate(id: string): Promise<unknown>
}

/** Long enough for a subscription, a message or a fill to land. No contender says when these are done. */
const QUIET_MS = 300

export async function start({ name, port }: Config): Promise<Api> {
  const contender = await CONTENDERS[name].import()
  const open = async (item: Source, setup?: Partial<Setup>): Promise<Server> => {
    const stack = await contender({ port, sources: { item }, memory: true, ...setup })
    await sleep(QUIET_MS)
    return {
      async read(...ids) {
        const readers = await stack.request()
        return Promise.all(ids.map((id) => stack.read(readers.item, id) as Item))
      },
      invalidate: (id) => stack.invalidate('item', [id]),
    }
  }
  const versionOn = async (server: Server, id: string): Promise<unknown> =>
    (await server.read(id))[0]?.version

  return {
    async racingWrite() {
      let version = 1
      const signals = new EventEmitter()
      const source: Source = async (ids) => {
        const rows = ids.map(() => ({ version }))
        if (signals.emit('read')) await once(signals, 'release')
        return rows
      }
      const [reader, writer] = await Promise.all([open(source), open(source)])
      const paused = once(signals, 'read')
      const slow = reader.read('race')
      await paused
      version = 2
      await writer.invalidate('race')
      await sleep(QUIET_MS)
      signals.emit('release')
      await slow
      await sleep(QUIET_MS)
      return (await versionOn(reader, 'race')) === 2 && (await versionOn(writer, 'race')) === 2
    },

    async droppedConnection() {
      let version = 1
      const source: Source = async (ids) => ids.map(() => ({ version }))
      const link = await linkTo(port)
      const [reader, writer] = await Promise.all([open(source, { port: link.port }), open(source)])
      const write = async (): Promise<void> => {
        version++
        await writer.invalidate('drop')
        await sleep(QUIET_MS)
      }
      await reader.read('drop')
      await sleep(QUIET_MS)
      // The control: a contender that fails here is set up wrongly, and the probe would prove nothing.
      await write()
      assert.equal(await versionOn(reader, 'drop'), 2, 'An invalidation must arrive over a healthy link.')
      await sleep(QUIET_MS)

      link.cut()
      await write()
      link.mend()
      await sleep(5 * QUIET_MS)
      return (await versionOn(reader, 'drop')) === 3
    },

    async stampede() {
      let fetched = 0
      const source: Source = async (ids) => {
        fetched += ids.length
        await sleep(50)
        return ids.map(() => ({ version: 1 }))
      }
      const servers = await Promise.all(range(4).map(() => open(source)))
      const ids = range(50).map((at) => `crowd${at}`)
      const request = async (server: Server, at: number): Promise<unknown> => {
        // Over 25 ms, since requests do not reach a real server in one tick.
        await sleep(at)
        return server.read(...ids)
      }
      await Promise.all(servers.flatMap((server) => range(25).map((at) => request(server, at))))
      return fetched
    },

    async date() {
      const at = new Date('2024-05-17T09:30:00.123Z')
      const source: Source = async (ids) => ids.map(() => ({ at: new Date(at) }))
      const [first, second] = await Promise.all([open(source), open(source)])
      await first.read('date')
      await sleep(QUIET_MS)
      const arrived = (await second.read('date'))[0]?.at
      return arrived instanceof Date && arrived.getTime() === at.getTime() ? 'Date' : typeof arrived
    },

    async hungRedis(limitMs, commandTimeout) {
      const link = await linkTo(port)
      const server = await open(async (ids) => ids.map(() => ({ version: 1 })), {
        port: link.port,
        commandTimeout,
      })
      await server.read('warm')
      await sleep(QUIET_MS)
      link.hang()

      const counts = { answered: 0, failed: 0 }
      const began = performance.now()
      const requests = async (): Promise<void> => {
        for (const at of range(20)) {
          await server.read('warm', `cold${at}`).then(
            () => counts.answered++,
            () => counts.failed++,
          )
        }
      }
      await Promise.race([requests(), sleep(limitMs)])
      return { ...counts, ms: performance.now() - began }
    },
  }
}
