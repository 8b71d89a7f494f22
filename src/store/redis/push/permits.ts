import { NONE, obtain } from '../../../collections.js'
import { isWide } from '../../../ids/subjects.js'
import { steadyClock, systemClock } from '../../../time.js'
import {
  type Holder,
  type Permit,
  PermitWait,
  type PushPage,
  type PushRecord,
  TERM_MS,
  type Waited,
} from '../../permits.js'
import type { LogRecord } from '../../store.js'
import type { Driver } from '../clients/driver.js'
import type { Connection } from '../connection.js'
import { logKey, permitsKey } from '../keys.js'
import { SET_FIELD } from '../lua/log.js'
import { type Cursor, fieldsOf, isUnmarked, parseRecord } from '../records.js'
import { PermitLine, type StreamRecord } from './line.js'
import { PermitWaits, RELEASED } from './waits.js'

/** The permits of `catchUp: 'push'`: the holder's side, and the writer's. */
export class RedisPermits {
  private readonly lines = new WeakMap<Holder, { line: PermitLine; acknowledged: string }>()
  private readonly waits = new Map<string, PermitWaits>()

  constructor(
    private readonly connection: Connection,
    private readonly driver: Driver,
  ) {}

  /** False for a client that cannot open a second connection. */
  get canFollow(): boolean {
    return this.driver.openLine !== undefined
  }

  /** The permit that a catch-up has just entered in the list of this name. */
  granted(namespace: string, holder: Holder, list: string): Permit {
    const { connection } = this
    const key = permitsKey(namespace)
    const own = this.lines.get(holder) ?? {
      line: new PermitLine(this.driver, logKey(namespace), key),
      acknowledged: '',
    }
    this.lines.set(holder, own)
    const field = `a:${holder.name}`
    const endsBy = systemClock.now() + TERM_MS
    return {
      async follow(cursor) {
        const from = cursor as Cursor
        const applied = `${list} ${from.position}`
        const isNews = applied !== own.acknowledged
        own.acknowledged = applied
        return pageOf(from, await own.line.read(from.position, isNews ? [field, applied] : undefined))
      },
      async release() {
        own.line.close()
        // It has run out. If this process was restored from a snapshot, the original may still be using the name.
        if (systemClock.now() > endsBy) return
        return new Promise((resolve) => {
          // After a term it has run out anyway.
          const cancel = systemClock.schedule(resolve, TERM_MS, 'awaited')
          const sent = connection.run({ script: SET_FIELD, keys: [key], args: [field, RELEASED] })
          void Promise.allSettled([sent]).then(cancel).then(resolve)
        })
      },
    }
  }

  /** `listed` is what the script that appended the record knew of the permits. Redis's time is real, and so is this wait. */
  wait(
    namespace: string,
    record: PushRecord,
    position: string,
    listed: readonly string[],
  ): Promise<Waited | undefined> {
    const [list = '', unlistedFor, ...pairs] = listed
    const live = Array.from(fieldsOf(pairs), ([name, left]) => [name, Number(left)] as const)
    const waits = obtain(this.waits, namespace, () => new PermitWaits(this.connection, permitsKey(namespace)))
    return waits.add(new PermitWait(steadyClock, record, live, Number(unlistedFor)), list, position)
  }
}

/**
 * A record names the one before it, which proves that none was trimmed or lost in between. From one that does not,
 * or that changes a generation, the rest is left to a catch-up.
 */
function pageOf(from: Cursor, pushed: readonly StreamRecord[]): PushPage {
  if (pushed.length === 0) return { status: 'complete', records: NONE, cursor: from }
  const records: LogRecord[] = []
  let { position } = from
  for (const [id, pairs] of pushed) {
    const fields = fieldsOf(pairs)
    const record = parseRecord(fields)
    if (!record || fields.get('w') !== position || record.subjects.some(isWide)) break
    records.push(record)
    position = String(id)
  }
  const isWhole = records.length === pushed.length
  const hasUnmarked = !isWhole && pushed.some(([, pairs]) => isUnmarked(fieldsOf(pairs)))
  return { status: isWhole ? 'complete' : 'partial', records, cursor: { ...from, position }, hasUnmarked }
}
