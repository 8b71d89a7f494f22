import slotOf from 'cluster-key-slot'
import { messageOf } from '../../../errors.js'
import { systemClock } from '../../../time.js'

const BLOCK_MS = 1000
const SILENT_MS = 3000
const RECORDS_PER_READ = 50

/** It never reconnects or sends a command twice: after any fault the permit is released, and the next gets a new line. */
const OPTIONS = {
  keyPrefix: '',
  protocol: 2,
  replyMapping: 'legacy',
  lazyConnect: false,
  enableOfflineQueue: true,
  enableReadyCheck: false,
  enableAutoPipelining: false,
  retryStrategy: () => null,
  sentinelRetryStrategy: () => null,
  reconnectOnError: null,
  failoverDetector: false,
  commandTimeout: undefined,
  socketTimeout: undefined,
  blockingTimeout: undefined,
  disconnectTimeout: 100,
}

/** What is used of an ioredis `Redis` or `Cluster`, beyond running scripts. */
export interface Duplicable {
  duplicate(options: object): Duplicable
  pipeline(commands: unknown[][]): { exec(): Promise<[Error | null, unknown][] | null> }
  on(event: string, listener: () => void): unknown
  disconnect(): void
  nodes?(role: 'master'): Duplicable[]
  readonly slots?: readonly (readonly string[] | undefined)[]
  readonly stream?: { unref(): void }
  /** Has the database that `select` chose, which a duplicate would not keep. */
  readonly condition?: { readonly select?: number } | null
  readonly options: { readonly host?: string; readonly port?: number }
}

export type StreamRecord = [position: string, fields: string[]]

/** A holder's own connection to the server that has the log. It spends its time in a blocking read. */
export class PermitLine {
  private line: Duplicable | undefined
  private abort: ((reason: Error) => void) | undefined
  private isClosed = false

  /** The keys include the client's prefix. */
  constructor(
    private readonly client: Duplicable,
    private readonly logKey: string,
    private readonly permitsKey: string,
  ) {}

  /** Sets a field of the list of permits, if given, and waits for up to a second for the records after a position. */
  async read(
    position: string,
    field: readonly [name: string, value: string] | undefined,
  ): Promise<StreamRecord[]> {
    if (this.isClosed) return []
    this.line ??= this.open()
    // In one write, which halves what an acknowledgement costs Redis.
    const read = ['xread', 'COUNT', RECORDS_PER_READ, 'BLOCK', BLOCK_MS, 'STREAMS', this.logKey, position]
    const sent = this.line.pipeline(field ? [['hset', this.permitsKey, ...field], read] : [read]).exec()
    const cancel = systemClock.schedule(
      () => this.abort?.(new Error(`no answer within ${SILENT_MS} ms`)),
      SILENT_MS,
      'background',
    )
    const replies = await new Promise<Awaited<typeof sent>>((resolve, reject) => {
      this.abort = reject
      sent.then(resolve, reject)
    }).finally(cancel)
    for (const [error] of replies ?? []) if (error) throw new Error(messageOf(error))
    return (replies?.at(-1)?.[1] as [key: string, records: StreamRecord[]][] | null)?.[0]?.[1] ?? []
  }

  close(): void {
    this.isClosed = true
    this.abort?.(new Error('the permit was released'))
    this.line?.disconnect()
  }

  private open(): Duplicable {
    const { client } = this
    const address = client.slots?.[slotOf(this.logKey)]?.[0]
    const node = client.nodes
      ? client.nodes('master').find(({ options }) => `${options.host}:${options.port}` === address)
      : client
    if (!node) throw new Error('the node that has the log is not known')
    const line = node.duplicate({ ...OPTIONS, ...(node.condition && { db: node.condition.select }) })
    // Its faults reach the read that is waiting. It must not keep the process alive.
    line.on('error', () => {})
    line.on('connect', () => line.stream?.unref())
    return line
  }
}
