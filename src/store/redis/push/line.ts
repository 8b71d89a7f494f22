import { messageOf } from '../../../errors.js'
import { systemClock } from '../../../time.js'
import type { Command, Driver, Line, Reply } from '../clients/driver.js'

const BLOCK_MS = 1000
const SILENT_MS = 3000
const RECORDS_PER_READ = 50
const LIMITS = ['COUNT', String(RECORDS_PER_READ), 'BLOCK', String(BLOCK_MS)]

export type StreamRecord = [position: Buffer, fields: Buffer[]]

/**
 * A holder's own connection to the server that has the log. It spends its time in a blocking read. After any fault
 * the permit is released, and the next gets a new line.
 */
export class PermitLine {
  private line: Line | undefined
  private abort: ((reason: Error) => void) | undefined
  private isClosed = false

  constructor(
    private readonly driver: Driver,
    private readonly logKey: string,
    private readonly permitsKey: string,
  ) {}

  /** Sets a field of the list of permits, if given, and waits for up to a second for the records after a position. */
  async read(
    position: string,
    field: readonly [name: string, value: string] | undefined,
  ): Promise<StreamRecord[]> {
    if (this.isClosed) return []
    this.line ??= this.driver.openLine?.(this.logKey) as Line
    const read: Command = { name: 'xread', args: [...LIMITS, 'STREAMS', this.logKey, position], keys: [5, 6] }
    // In one write, which halves what an acknowledgement costs Redis.
    const sent = this.line.send(
      field ? [{ name: 'hset', args: [this.permitsKey, ...field], keys: [0, 1] }, read] : [read],
    )
    const cancel = systemClock.schedule(
      () => this.abort?.(new Error(`no answer within ${SILENT_MS} ms`)),
      SILENT_MS,
      'background',
    )
    const replies = await new Promise<readonly Reply[]>((resolve, reject) => {
      this.abort = reject
      sent.then(resolve, reject)
    }).finally(cancel)
    for (const [error] of replies) if (error) throw new Error(messageOf(error))
    const [stream] = (replies.at(-1)?.[1] ?? []) as Iterable<[key: unknown, records: StreamRecord[]]>
    return stream?.[1] ?? []
  }

  close(): void {
    this.isClosed = true
    this.abort?.(new Error('the permit was released'))
    this.line?.close()
  }
}
