import { callback, expecting } from '../definition/check.js'
import { uniqueName } from '../unique-name.js'
import type { Connection, EventFeed, Sink } from './event-source.js'

/** The part of a `pg.Client` that `postgresEvents` uses. */
interface PostgresClient {
  connect(): PromiseLike<unknown>
  query(text: string): PromiseLike<unknown>
  end(): PromiseLike<unknown>
  on(event: 'notification', listener: (message: { channel: string; payload?: string }) => void): unknown
  on(event: 'error', listener: (error: Error) => void): unknown
  on(event: 'end', listener: () => void): unknown
}

/** The part of a `pg.Pool` that it uses. */
interface PostgresPool {
  readonly idleCount: number
  connect(): PromiseLike<PostgresClient & { release(destroy: boolean): void }>
}

/** One connection to the database. */
interface Session {
  readonly opened: Promise<PostgresClient>
  close(): PromiseLike<unknown>
}

// PostgreSQL cuts a longer name short, and would then listen on another channel.
const checkChannel = expecting<string>(
  'a name of 1 to 63 bytes with no NUL',
  (name) => typeof name === 'string' && name !== '' && Buffer.byteLength(name) <= 63 && !name.includes('\0'),
)

const DEAF =
  'a test notification was sent but did not arrive. A pooler in transaction mode, such as PgBouncer, passes none ' +
  'on: connect postgresEvents to PostgreSQL itself, or to a pool in session mode'

/**
 * A LISTEN/NOTIFY channel, as a source for `invalidateOn`. Each event is a notification's payload. `newClient`
 * returns a client that is not yet connected, or a pool to borrow one from. It is called twice for each
 * subscription, because a second connection proves that notifications arrive. The channel's case matters.
 */
export function postgresEvents(
  newClient: () => PostgresClient | PostgresPool,
  channel: string,
): EventFeed<string> {
  callback()(newClient, { path: 'the first argument of postgresEvents' })
  checkChannel(channel, { path: 'the channel of postgresEvents' })
  return { name: `postgres ${channel}`, attach: (sink) => listen(newClient, channel, sink) }
}

function listen(
  newClient: () => PostgresClient | PostgresPool,
  channel: string,
  sink: Sink<string>,
): Connection {
  // Probes have a channel of their own, so that no other listener takes one for an event.
  const probeChannel = `freshloader_${uniqueName()}`
  const probes = new Map<string | undefined, () => void>()
  const given = newClient()
  const listener = open(given, sink.broke)
  let notifier: Session | undefined
  let sent = 0
  let isClosed = false
  let silence: string | undefined

  const probeFrom = async ({ opened }: Session): Promise<void> => {
    const number = String(++sent)
    const arrived = new Promise<void>((resolve) => probes.set(number, resolve))
    await (await opened).query(`NOTIFY ${probeChannel}, '${number}'`)
    silence = DEAF
    await arrived
    silence = undefined
    probes.delete(number)
  }

  const subscribe = async (): Promise<void> => {
    const client = await listener.opened
    client.on('end', () => sink.broke(new Error('the connection ended')))
    client.on('notification', (message) => {
      if (message.channel === channel) void sink.emit(message.payload ?? '')
      else if (message.channel === probeChannel) probes.get(message.payload)?.()
    })
    // LISTEN takes no parameter, so the name is quoted as an identifier.
    await client.query(`LISTEN "${channel.replaceAll('"', '""')}"; LISTEN ${probeChannel}`)
    if (isClosed) return
    // A pooler does pass on what a client notifies itself of, so the first probe comes from another connection.
    const other = newClient()
    if (other !== given || isPool(other)) notifier = open(other, () => {})
    await probeFrom(notifier ?? listener)
    void closeNotifier()
  }

  const closeNotifier = async (): Promise<void> => {
    const session = notifier
    notifier = undefined
    await session?.close().then(undefined, () => {})
  }

  return {
    ready: subscribe(),
    acknowledged: true,
    probe: () => probeFrom(listener),
    explainSilence: () => silence,
    close() {
      isClosed = true
      return Promise.all([listener.close(), closeNotifier()])
    },
  }
}

/** A pool hears nothing itself, and may be the application's. So one of its clients is borrowed, and it is never ended. */
function open(given: PostgresClient | PostgresPool, onError: (error: Error) => void): Session {
  if (!isPool(given)) {
    given.on('error', onError)
    return { opened: Promise.resolve(given.connect()).then(() => given), close: () => given.end() }
  }
  const opened = Promise.resolve(given.connect()).then((client) => {
    client.on('error', onError)
    return client
  })
  // Destroyed, so that the pool does not hand out a connection that still listens.
  return { opened, close: () => opened.then((client) => client.release(true)) }
}

function isPool(given: PostgresClient | PostgresPool): given is PostgresPool {
  return 'idleCount' in given
}
