import { type ChildProcess, fork } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import type { Checker } from './checker.js'
import { now, type Report, type ServerConfig, type WriterConfig } from './protocol.js'
import type { Random } from './random.js'

/**
 * Three servers use push, one of them strictly. One has the defaults, and one trades freshness for fewer catch-ups.
 * In the PostgreSQL mode, one trades it for fewer checks.
 */
export const PROFILES = [
  { version: 6, catchUp: 'push', maxStaleness: 0, outageStaleness: 1000, maxLag: 0 },
  { version: 5, catchUp: 'request', maxStaleness: 0, outageStaleness: 1000, maxLag: 0 },
  { version: 6, catchUp: 'push', maxStaleness: 0, outageStaleness: 0, maxLag: 0 },
  { version: 5, catchUp: 'push', maxStaleness: 0, outageStaleness: 1000, maxLag: 100 },
  { version: 5, catchUp: 'request', maxStaleness: 100, outageStaleness: 1000, maxLag: 0 },
] as const

const WRITERS = 2

type Setting = Pick<
  ServerConfig,
  'seed' | 'library' | 'connection' | 'databasePort' | 'checkPort' | 'sabotage'
> & {
  catchUp?: 'request'
}

/** The processes of servers and writers, and the sum of their reports. */
export class Fleet {
  readonly counts: Record<string, number> = {}
  readonly problems: string[] = []
  /** Samples after garbage collection, by server. */
  readonly heaps = new Map<number, number[]>()
  reads = 0
  /** When the latest delivered invalidation resolved. */
  deliveredAt = 0
  private started = 0
  private isEnding = false
  private readonly members: { child: ChildProcess; ended: Promise<void> }[] = []

  constructor(
    readonly checker: Checker,
    private readonly settingOf: (place: number) => Setting,
  ) {}

  /** Resolves with the server's first report. */
  start(place: number): Promise<void> {
    const config: ServerConfig = { id: this.started++, ...PROFILES[place], ...this.settingOf(place) }
    this.heaps.set(config.id, [])
    const { child, ended } = this.launch(place, 'server', config)
    return Promise.race([ended, new Promise<void>((resolve) => child.once('message', () => resolve()))])
  }

  /** The first two servers are never killed, so that a leak has the whole run to show. */
  async replace(random: Random): Promise<void> {
    const place = 2 + random.below(PROFILES.length - 2)
    await this.kill(place)
    await this.start(place)
  }

  /** Each writer that is killed gets a successor. */
  startWriters(): void {
    const keepWriting = async (place: number): Promise<void> => {
      const { seed, databasePort } = this.settingOf(0)
      while (!this.isEnding) {
        const { child, ended } = this.launch(place, 'writer', { id: this.started++, seed, databasePort })
        await ended
        if (child.signalCode !== 'SIGKILL' || this.isEnding) return
        this.count('writers killed after a commit', 1)
      }
    }
    for (let writer = 0; writer < WRITERS; writer++) void keepWriting(PROFILES.length + writer)
  }

  signal(place: number, signal: 'SIGSTOP' | 'SIGCONT'): void {
    this.members[place].child.kill(signal)
  }

  async kill(place: number): Promise<void> {
    this.members[place]?.child.kill('SIGKILL')
    await this.members[place]?.ended
  }

  async finish(): Promise<void> {
    this.isEnding = true
    // A writer may be dying at this moment.
    for (const { child } of this.members) if (child.connected) child.send('stop', () => {})
    await Promise.all(this.members.map(({ ended }) => ended))
  }

  async killAll(): Promise<void> {
    this.isEnding = true
    await Promise.all(this.members.map((_, place) => this.kill(place)))
  }

  private launch(place: number, kind: 'server' | 'writer', config: WriterConfig & Partial<ServerConfig>) {
    const child = fork(fileURLToPath(new URL(`${kind}.ts`, import.meta.url)), [JSON.stringify(config)], {
      execArgv: ['--import', 'tsx', '--expose-gc'],
      serialization: 'advanced',
    })
    this.checker.join(config.id, config, now())
    child.on('message', (report: Report) => this.take(config.id, report))
    const ended = new Promise<void>((resolve) =>
      child.on('close', (code) => {
        if (code) this.problems.push(`${kind} ${config.id} exited with code ${code}`)
        this.checker.leave(config.id)
        resolve()
      }),
    )
    this.members[place] = { child, ended }
    return { child, ended }
  }

  private count(name: string, amount: number): void {
    this.counts[name] = (this.counts[name] ?? 0) + amount
  }

  private take(id: number, report: Report): void {
    this.checker.add(id, report)
    this.reads += report.reads
    for (const { at, delivered } of report.writes)
      if (delivered) this.deliveredAt = Math.max(this.deliveredAt, at)
    for (const problem of report.problems) this.problems.push(`server ${id}: ${problem}`)
    for (const [name, count] of Object.entries(report.counts)) this.count(name, count)
    if (report.heap) this.heaps.get(id)?.push(report.heap)
  }
}
