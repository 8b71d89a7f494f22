import { type ChildProcess, fork } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { Checker } from './checker.js'
import { now, type Report, type ServerConfig } from './protocol.js'

/** Three servers use push, one of them strictly. One has the defaults, and one trades freshness for fewer catch-ups. */
export const PROFILES = [
  { ioredis: 6, catchUp: 'push', maxStaleness: 0, outageStaleness: 1000 },
  { ioredis: 5, catchUp: 'request', maxStaleness: 0, outageStaleness: 1000 },
  { ioredis: 6, catchUp: 'push', maxStaleness: 0, outageStaleness: 0 },
  { ioredis: 5, catchUp: 'push', maxStaleness: 0, outageStaleness: 1000 },
  { ioredis: 5, catchUp: 'request', maxStaleness: 100, outageStaleness: 1000 },
] as const

type Setting = Pick<ServerConfig, 'seed' | 'connection' | 'databasePort' | 'sabotage'> & {
  catchUp?: 'request'
}

/** The server processes, and the sum of their reports. */
export class Fleet {
  readonly checker = new Checker()
  readonly counts: Record<string, number> = {}
  readonly problems: string[] = []
  /** Samples after garbage collection, by server. */
  readonly heaps = new Map<number, number[]>()
  reads = 0
  /** When the latest delivered invalidation resolved. */
  deliveredAt = 0
  private started = 0
  private readonly members: { child: ChildProcess; ended: Promise<void> }[] = []

  constructor(private readonly settingOf: (place: number) => Setting) {}

  /** Resolves with the server's first report. */
  start(place: number): Promise<void> {
    const config: ServerConfig = { id: this.started++, ...PROFILES[place], ...this.settingOf(place) }
    const child = fork(fileURLToPath(new URL('server.ts', import.meta.url)), [JSON.stringify(config)], {
      execArgv: ['--import', 'tsx', '--expose-gc'],
      serialization: 'advanced',
    })
    this.checker.join(config.id, config, now())
    this.heaps.set(config.id, [])
    child.on('message', (report: Report) => this.take(config.id, report))
    const ended = new Promise<void>((resolve) =>
      child.on('close', (code) => {
        if (code) this.problems.push(`server ${config.id} exited with code ${code}`)
        this.checker.leave(config.id)
        resolve()
      }),
    )
    this.members[place] = { child, ended }
    return Promise.race([ended, new Promise<void>((resolve) => child.once('message', () => resolve()))])
  }

  signal(place: number, signal: 'SIGSTOP' | 'SIGCONT'): void {
    this.members[place].child.kill(signal)
  }

  async kill(place: number): Promise<void> {
    this.members[place]?.child.kill('SIGKILL')
    await this.members[place]?.ended
  }

  async finish(): Promise<void> {
    for (const { child } of this.members) if (child.connected) child.send('stop')
    await Promise.all(this.members.map(({ ended }) => ended))
  }

  private take(id: number, report: Report): void {
    this.checker.add(id, report)
    this.reads += report.reads
    for (const { at, delivered } of report.writes)
      if (delivered) this.deliveredAt = Math.max(this.deliveredAt, at)
    for (const problem of report.problems) this.problems.push(`server ${id}: ${problem}`)
    for (const [name, count] of Object.entries(report.counts))
      this.counts[name] = (this.counts[name] ?? 0) + count
    if (report.heap) this.heaps.get(id)?.push(report.heap)
  }
}
