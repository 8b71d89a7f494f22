import { NONE } from '../../collections.js'
import { isWide } from '../../ids/subjects.js'
import type { Holder, PushPage, PushRecord, Waited } from '../permits.js'
import type { LogPage } from '../store.js'
import { type Connection, nonce } from './connection.js'
import { logKey, permitsKey, stampKey, stateKey } from './keys.js'
import { DELETE } from './lua/entries.js'
import { CATCH_UP, HOLDERS, INVALIDATE } from './lua/log.js'
import type { Script } from './lua/script.js'
import type { RedisPermits } from './push/permits.js'
import { type Cursor, fieldsOf, isUnmarked, parseRecord } from './records.js'

/** A page ends at this many records, or once it has this many bytes. The reader applies a page without a pause. */
const PAGE_LIMITS = ['200', String(64 * 1024)]

type CatchUpReply = [Buffer, Buffer, Buffer, Buffer, Buffer[], Buffer[][], list?: Buffer]

/** The stream of invalidations, one for each namespace. */
export class RedisLog {
  /** By namespace, the last record that we appended. Only we would miss it if a failover lost it. */
  private readonly written = new Map<string, string>()

  constructor(
    private readonly connection: Connection,
    private readonly length: number,
    private readonly permits: RedisPermits,
  ) {}

  /** With a holder, it also asks for a permit. */
  async catchUp(namespace: string, from: Cursor | undefined, bidder?: Holder): Promise<PushPage> {
    const holder = this.permits.canFollow ? bidder : undefined
    const written = this.written.get(namespace)
    const args = [from?.position ?? '', from?.epoch ?? '', from?.version ?? '', ...PAGE_LIMITS]
    const reply = (await (holder
      ? this.run(CATCH_UP, namespace, this.listKeys(namespace), [...args, holder.name])
      : this.run(CATCH_UP, namespace, [], args))) as CatchUpReply
    // The script has checked it, and from here on the cursor is at least as far.
    if (this.written.get(namespace) === written) this.written.delete(namespace)

    const list = holder && String(reply.at(-1))
    const permit = holder && (list ? this.permits.granted(namespace, holder, list) : 'refused')
    if (reply.length <= 1)
      return { status: 'complete', records: NONE, cursor: from, ...(permit && { permit }) }
    const [status, position, epoch, version, state, pairs] = reply
    const records = pairs.map(fieldsOf)
    return {
      status: status.toString() as LogPage['status'],
      records: records.map(parseRecord),
      cursor: {
        position: position.toString(),
        epoch: epoch.toString(),
        version: version.toString(),
        state: from && state.length === 0 ? from.state : fieldsOf(state),
      } satisfies Cursor,
      ...(permit && { permit }),
      ...(records.some(isUnmarked) && { hasUnmarked: true }),
    }
  }

  /** Resolves once the holders of permits have applied the record. */
  async invalidate(namespace: string, record: PushRecord): Promise<Waited | undefined> {
    let stamps = record.subjects.map((subject) => stampKey(namespace, subject))
    if (this.connection.isCluster) {
      // No script can span slots. The first record stops fills that take a dependency's stamp after its
      // deletion; the second drops what memory read from the store before the deletion.
      await this.append(namespace, record, [])
      await this.connection.runAll(stamps.map((key) => ({ script: DELETE, keys: [key], args: [] })))
      stamps = []
    }
    const [position = '', ...rest] = await this.append(namespace, record, stamps)
    // Read afterwards, the list still has every permit from before the record.
    const listed = rest[0] === '?' ? await this.holders(namespace) : rest
    return listed.length > 0 ? this.permits.wait(namespace, record, position, listed) : undefined
  }

  private async append(namespace: string, record: PushRecord, stamps: string[]): Promise<string[]> {
    const { origin, subjects, waitsForUnlisted } = record
    const args = [origin, subjects.join(' '), waitsForUnlisted ? '1' : '0', ...subjects.filter(isWide)]
    const reply = await this.run(INVALIDATE, namespace, [...this.listKeys(namespace), ...stamps], args)
    const parts = String(reply).split(' ')
    this.written.set(namespace, parts[0] as string)
    return parts
  }

  private async holders(namespace: string): Promise<string[]> {
    const reply = await this.connection.run({ script: HOLDERS, keys: [permitsKey(namespace)], args: [] })
    return String(reply).split(' ')
  }

  /** The list of permits need not exist. */
  private listKeys(namespace: string): string[] {
    return this.connection.omitsOptionalKeys ? [] : [permitsKey(namespace)]
  }

  private run(script: Script, namespace: string, keys: string[], args: string[]): Promise<unknown> {
    const undeclared = this.connection.omitsOptionalKeys ? '1' : '0'
    return this.connection.run({
      script,
      keys: [logKey(namespace), stateKey(namespace), ...keys],
      args: [nonce(), this.written.get(namespace) ?? '', String(this.length), undeclared, ...args],
    })
  }
}
