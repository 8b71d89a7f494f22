import type { Item } from '../definition/variant.js'
import type { Runtime } from '../runtime.js'
import { detached } from '../time.js'
import type { Auditable } from './auditable.js'
import type { Judge } from './judge.js'
import type { Waits } from './waits.js'

const BATCH_SIZE = 100
/** The wait for a first batch to gather, and the pause after each, which caps the load on the source. */
const GATHER_MS = 10
const PAUSE_MS = 100
/** Past either, a hit is not sampled. */
const MAX_ITEMS = 10_000
const MAX_GROUPS = 1000

interface Group {
  readonly auditable: Auditable
  readonly items: Map<string, Item>
}

/** Gathers sampled hits into batches, and hands them to the judge one at a time. */
export class Audit {
  /** In the order of their turns. */
  private readonly groups = new Map<string, Group>()
  private readonly running = new Set<Promise<void>>()
  /** Items that are waiting for their turn or their verdict. */
  private size = 0
  private isWorking = false

  constructor(
    private readonly runtime: Runtime,
    private readonly judge: Judge,
    private readonly waits: Waits,
  ) {}

  /** Whether to sample this hit. */
  picks(): boolean {
    return Math.random() < this.runtime.settings.audit
  }

  /** Items that are added under one name share batches, and the first one's `Auditable`. */
  add(name: string, item: Item, describe: () => Auditable): void {
    let group = this.groups.get(name)
    if (this.size >= MAX_ITEMS || (!group && this.groups.size >= MAX_GROUPS)) return
    group ??= { auditable: describe(), items: new Map() }
    if (group.items.has(item.key)) return
    this.groups.set(name, group)
    group.items.set(item.key, item)
    this.size++
    if (!this.isWorking) this.track(detached(() => this.work()))
  }

  /** Resolves once every sample has its verdict, without waiting for any timer. */
  finish(): Promise<void> {
    return this.waits.skipDuring(async () => {
      while (this.running.size > 0) await Promise.all(this.running)
    })
  }

  private async work(): Promise<void> {
    this.isWorking = true
    await this.waits.sleep(GATHER_MS)
    // The loop also reaches the groups that are added meanwhile, or put back.
    for (const [name, group] of this.groups) {
      if (this.runtime.shutdown.isClosed) break
      const items = take(group.items, Math.min(BATCH_SIZE, group.auditable.maxBatchSize))
      this.groups.delete(name)
      if (group.items.size > 0) this.groups.set(name, group)
      const suspects = await this.judge.screen(name, group.auditable, items)
      this.size -= items.length - suspects.length
      if (suspects.length > 0) {
        const release = (): void => {
          this.size -= suspects.length
        }
        this.track(this.judge.decide(group.auditable, suspects).then(release))
      }
      await this.waits.sleep(PAUSE_MS)
    }
    this.isWorking = false
  }

  private track(work: Promise<void>): void {
    this.running.add(work)
    void work.then(() => this.running.delete(work))
  }
}

function take(items: Map<string, Item>, limit: number): Item[] {
  const taken: Item[] = []
  for (const item of items.values()) {
    items.delete(item.key)
    if (taken.push(item) >= limit) break
  }
  return taken
}
