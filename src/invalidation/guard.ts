import { NONE } from '../collections.js'
import { EVERYTHING, idSubject } from '../ids/subjects.js'

const REMEMBERED_SUBJECTS = 10_000

/** A note of when some work began, taken before the work reads anything. */
export interface Checkpoint {
  /** The guard's position then. */
  readonly position: number
  /** Marks a write, which overlooks the invalidation that it sends itself under the same mark. */
  readonly owner?: object
  /** Makes only this server's own invalidations count. */
  readonly isLocal?: boolean
}

/** The positions at which a subject was last invalidated. */
interface Touch {
  readonly at: number
  readonly owner: object | undefined
  /** By anyone but `owner`. */
  readonly othersAt: number
  /** From this server. */
  readonly localAt: number
}

/**
 * Numbers the invalidations that this server has applied, so that work in flight can ask whether one of them
 * overtook it. The record is bounded: work older than the record counts as overtaken.
 */
export class Guard {
  /** The number of the latest invalidation. */
  position = 0
  /** The number of the latest one that came from this server. */
  localPosition = 0
  /** The loaders that count as invalidated all the time, because nothing would tell when they are. */
  suspended: ReadonlySet<string> | undefined = undefined
  private capacity = REMEMBERED_SUBJECTS
  private forgotten = 0
  private rotatedAt = 0
  private recent = new Map<string, Touch>()
  private earlier = new Map<string, Touch>()

  touch(subjects: readonly string[], origin: 'local' | 'remote', owner?: object): void {
    const at = ++this.position
    if (origin === 'local') this.localPosition = at
    for (const subject of subjects) {
      const last = this.lastTouch(subject)
      const othersAt = owner && last?.owner === owner ? last.othersAt : (last?.at ?? 0)
      if (this.recent.size >= this.capacity) this.rotate()
      this.recent.set(subject, {
        at,
        owner,
        othersAt,
        localAt: origin === 'local' ? at : (last?.localAt ?? 0),
      })
    }
  }

  /**
   * Whether an ID of the loader with this subject, or one of its dependencies, has been invalidated since the
   * checkpoint. While the dependencies are `unknown`, any invalidation counts.
   */
  invalidatedSince(
    checkpoint: Checkpoint,
    loader: string,
    key: string,
    dependencies: readonly string[] | 'unknown' = NONE,
  ): boolean {
    const { position } = checkpoint
    if (this.suspended && !checkpoint.isLocal && this.isSuspended(loader, dependencies)) return true
    if (position >= (checkpoint.isLocal ? this.localPosition : this.position)) return false
    if (position < this.forgotten || dependencies === 'unknown') return true
    const isLater = (subject: string): boolean => this.latest(subject, checkpoint) > position
    return (
      isLater(idSubject(loader, key)) || isLater(loader) || isLater(EVERYTHING) || dependencies.some(isLater)
    )
  }

  suspend(loaders: readonly string[]): void {
    this.suspended = loaders.length > 0 ? new Set(loaders) : undefined
  }

  /** Whoever depends on an ID also depends on its whole loader. */
  isSuspended(loader: string, dependencies: readonly string[] | 'unknown' = NONE): boolean {
    const { suspended } = this
    if (!suspended) return false
    return (
      dependencies === 'unknown' || suspended.has(loader) || dependencies.some((one) => suspended.has(one))
    )
  }

  /** Makes room while a write runs, or its own invalidation of many IDs would push its checkpoint out of the record. */
  async withRoomFor<Result>(subjects: number, write: () => Promise<Result>): Promise<Result> {
    this.capacity += subjects
    try {
      return await write()
    } finally {
      this.capacity -= subjects
    }
  }

  /** The position of the subject's last invalidation, among those that count for the checkpoint. */
  private latest(subject: string, { owner, isLocal }: Checkpoint): number {
    const last = this.lastTouch(subject)
    if (!last) return 0
    if (isLocal) return last.localAt
    return owner && last.owner === owner ? last.othersAt : last.at
  }

  private lastTouch(subject: string): Touch | undefined {
    return this.recent.get(subject) ?? this.earlier.get(subject)
  }

  private rotate(): void {
    this.forgotten = this.rotatedAt
    this.rotatedAt = this.position
    this.earlier = this.recent
    this.recent = new Map()
  }
}
