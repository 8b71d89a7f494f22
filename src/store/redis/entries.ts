import { NONE } from '../../collections.js'
import { idSubject } from '../../ids/subjects.js'
import type { StoreFill, StoreRead, StoreSlot, StoreWrite } from '../store.js'
import { type Connection, type Invocation, nonce } from './connection.js'
import { declaredKeys, entryEnding, stampKey, stampPrefix } from './keys.js'
import { LOOK, STAMP, WRITE, whole } from './lua/entries.js'
import { ReadCall } from './read-call.js'
import type { Cursor } from './records.js'

/** Entries, their stamps and their leases. */
export class RedisEntries {
  constructor(private readonly connection: Connection) {}

  read(namespace: string, cursor: Cursor, reads: readonly StoreRead[]): Promise<StoreSlot[][]> {
    return new ReadCall(this.connection, this, namespace, cursor, reads).run()
  }

  /** The current stamps, by subject, with `''` for one that is gone. It creates none. */
  async look(namespace: string, subjects: readonly string[]): Promise<Map<string, string>> {
    const { connection } = this
    const found = new Map<string, string>()
    if (connection.readsAcrossSlots) {
      const keyOf = (subject: string): string => stampKey(namespace, subject)
      const groups = [...connection.byNode(subjects, keyOf).values()]
      const replies = await connection.runAll(
        groups.map((group) => ({
          script: LOOK,
          keys: group.slice(0, 1).map(keyOf),
          args: [nonce(), ...group.map((subject) => connection.keyPrefix + keyOf(subject))],
        })),
      )
      const stamps = replies.join(' ').split(' ')
      for (const [at, subject] of groups.flat().entries())
        if (stamps[at] !== '?') found.set(subject, stamps[at] as string)
    }
    const rest = subjects.filter((subject) => !found.has(subject))
    const stamps = await this.stamp(namespace, rest, 0)
    for (const [at, subject] of rest.entries()) found.set(subject, stamps[at] as string)
    return found
  }

  /** A `hold` of 0 only looks. */
  async stamp(namespace: string, subjects: readonly string[], hold: number): Promise<string[]> {
    const groups = this.connection.bySlot(subjects, String)
    const replies = await this.connection.runAll(
      groups.map((group) => ({
        script: STAMP,
        keys: group.map((subject) => stampKey(namespace, subject)),
        args: [nonce(), hold === 0 ? '0' : whole(hold)],
      })),
    )
    const stamps = replies.join(' ').split(' ')
    if (groups.length === 1) return stamps
    const bySubject = new Map(groups.flat().map((subject, index) => [subject, stamps[index]]))
    return subjects.map((subject) => bySubject.get(subject) as string)
  }

  async write(namespace: string, writes: readonly StoreWrite[]): Promise<boolean[]> {
    const groups = this.connection.bySlot(writes, (write) => idSubject(write.loader, write.id))
    const replies = await this.connection.runAll(groups.map((group) => this.toWrite(namespace, group)))
    const flags = replies.join('')
    if (groups.length === 1) return writes.map((_, index) => flags[index] === '1')
    const stored = new Set(groups.flat().filter((_, index) => flags[index] === '1'))
    return writes.map((write) => stored.has(write))
  }

  private toWrite(namespace: string, writes: readonly StoreWrite[]): Invocation {
    const { isCluster, keyPrefix } = this.connection
    const lines = writes.map(({ loader, variant, id, ticket, fill }) => {
      const terms = fill ? `${whole(fill.freshFor)} ${whole(fill.keepFor)} ${+fill.overwrite}` : '0 0 0'
      return `${idSubject(loader, id)} ${entryEnding(variant)} ${ticket} ${terms}\n`
    })
    const bodies = writes.map(({ fill }) => (fill ? bodyOf(fill) : ''))
    const args = [nonce(), keyPrefix + stampPrefix(namespace), lines.join(''), ...bodies]
    return { script: WRITE, keys: declaredKeys(namespace, isCluster ? writes : NONE), args }
  }
}

function bodyOf({ dependencies, data }: StoreFill): string | Buffer {
  const line =
    dependencies.length === 0
      ? '\n'
      : `${dependencies.map(([subject, stamp]) => stamp + subject).join(' ')}\n`
  return typeof data === 'string' ? line + data : Buffer.concat([Buffer.from(line), data])
}
