import type { Clock } from '../../time.js'
import { type Permit, PermitWait, type PushRecord, TERM_MS, type Waited } from '../permits.js'
import type { LogPage } from '../store.js'

/** By holder, when its permit runs out. The store may evict the list, as Redis may. */
export interface PermitList {
  /** Permits from before this time may be missing. */
  readonly since: number
  readonly until: Map<string, number>
}

/** The permits of one namespace of the embedded store. */
export class EmbeddedPermits {
  /** Each with the cursor after its record. */
  private readonly waits = new Map<PermitWait, number>()
  private readonly followers = new Set<() => void>()

  constructor(
    private readonly clock: Clock,
    private readonly catchUp: (cursor: unknown) => LogPage,
  ) {}

  grant(list: PermitList, name: string): Permit {
    const now = this.clock.now()
    for (const [other, until] of list.until) if (until <= now) list.until.delete(other)
    list.until.set(name, now + TERM_MS)
    return {
      follow: async (cursor) => {
        this.acknowledge(name, cursor as number)
        if (this.catchUp(cursor).cursor === cursor)
          await new Promise<void>((wake) => this.followers.add(wake))
        return this.catchUp(cursor)
      },
      release: async () => {
        list.until.delete(name)
        this.acknowledge(name, Infinity)
        this.wakeFollowers()
      },
    }
  }

  /** Call it once the record is in the log, which then ends at `cursor`. */
  async waitFor(record: PushRecord, cursor: number, list: PermitList): Promise<Waited | undefined> {
    const now = this.clock.now()
    const live = Array.from(list.until, ([name, until]) => [name, until - now] as const).filter(
      ([, left]) => left > 0,
    )
    const wait = new PermitWait(this.clock, record, live, list.since + TERM_MS - now)
    this.waits.set(wait, cursor)
    return wait.done.finally(() => this.waits.delete(wait))
  }

  private acknowledge(name: string, cursor: number): void {
    for (const [wait, needed] of this.waits) if (cursor >= needed) wait.acknowledge([name])
  }

  wakeFollowers(): void {
    for (const wake of this.followers) wake()
    this.followers.clear()
  }
}
