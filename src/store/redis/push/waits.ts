import { sleep, systemClock } from '../../../time.js'
import type { PermitWait, Waited } from '../../permits.js'
import type { Connection } from '../connection.js'
import { ACKNOWLEDGEMENTS } from '../lua/log.js'

/** Acknowledgements take about a round trip, so the first polls follow each other at once. */
const EAGER_POLLS = 4
const LONGEST_PAUSE_MS = 16

/** The acknowledgement of a holder that has released its permit. */
export const RELEASED = 'released'

/** Polls one list of permits for acknowledgements, for all writers of this process that are waiting. */
export class PermitWaits {
  private readonly waits = new Map<PermitWait, { list: string; position: string }>()
  private round = 0
  private isPolling = false

  constructor(
    private readonly connection: Connection,
    private readonly key: string,
  ) {}

  /** `list` names the list of permits as it was when the record was appended at `position`. */
  async add(wait: PermitWait, list: string, position: string): Promise<Waited | undefined> {
    if (wait.pending.size === 0) return wait.done
    this.waits.set(wait, { list, position })
    this.round = 0
    if (!this.isPolling) void this.poll()
    return wait.done.finally(() => this.waits.delete(wait))
  }

  private async poll(): Promise<void> {
    this.isPolling = true
    for (let names = this.pendingNames(); names.length > 0; names = this.pendingNames()) {
      // After a failure, the waits end when the permits run out.
      const args = names.map((name) => `a:${name}`)
      const reply = await this.connection
        .run({ script: ACKNOWLEDGEMENTS, keys: [this.key], args })
        .catch(() => '')
      const acknowledged = String(reply).split('\n')
      for (const [wait, { list, position }] of this.waits) {
        wait.acknowledge(names.filter((_, index) => covers(acknowledged[index] ?? '', list, position)))
      }
      const pause = Math.min(2 ** (++this.round - EAGER_POLLS), LONGEST_PAUSE_MS)
      if (pause >= 1 && this.pendingNames().length > 0) await sleep(systemClock, pause)
    }
    this.isPolling = false
  }

  private pendingNames(): string[] {
    return [...new Set(Array.from(this.waits.keys(), (wait) => [...wait.pending.keys()]).flat())]
  }
}

/** Positions from before and after a failover cannot be compared, so an acknowledgement names its list. */
function covers(acknowledgement: string, list: string, position: string): boolean {
  const [itsList, itsPosition = ''] = acknowledgement.split(' ')
  if (itsList !== list) return acknowledgement === RELEASED
  const [time = 0, serial = 0] = itsPosition.split('-').map(Number)
  const [neededTime = 0, neededSerial = 0] = position.split('-').map(Number)
  return time > neededTime || (time === neededTime && serial >= neededSerial)
}
