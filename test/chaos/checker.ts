import type { Allowances, Report, Request, Write } from './protocol.js'

export type Verdict =
  'fresh' | 'maxLag' | 'maxStaleness' | 'outageStaleness' | 'undelivered' | 'lostPermits' | 'violation'

const TERM_MS = 500

interface Server extends Allowances {
  hasPush: boolean
  id: number
  reportedUpTo: number
  waiting: Request[]
}

/** Judges every value that was read against the guarantee and its stated exceptions. */
export class Checker {
  readonly verdicts = {
    fresh: 0,
    maxLag: 0,
    maxStaleness: 0,
    outageStaleness: 0,
    undelivered: 0,
    lostPermits: 0,
    violation: 0,
  }
  /** The first few, in words. */
  readonly violations: string[] = []
  private readonly servers = new Map<number, Server>()
  /** The times during which a fault may have lost the list of permits. */
  readonly losses: { from: number; to: number }[] = []
  /** By row, in order of version. */
  private readonly writes = new Map<number, (Write & { server: number })[]>()

  /** With `follows`, servers follow a database, and owe every commit to every later request. */
  constructor(private readonly follows = false) {}

  join(
    id: number,
    {
      maxStaleness = 0,
      outageStaleness = 0,
      maxLag = 0,
      catchUp,
    }: Partial<Allowances> & { catchUp?: string },
    at: number,
  ): void {
    this.servers.set(id, {
      id,
      hasPush: catchUp === 'push',
      maxStaleness,
      outageStaleness,
      maxLag,
      reportedUpTo: at,
      waiting: [],
    })
  }

  /** Takes a server's report. A request is judged once all servers have reported past its start. */
  add(id: number, { at, writes, requests }: Pick<Report, 'at' | 'writes' | 'requests'>): void {
    for (const write of writes) {
      const known = this.writes.get(write.row) ?? []
      const place = known.findLastIndex(({ version }) => version <= write.version) + 1
      known.splice(place, 0, { ...write, server: id })
      this.writes.set(write.row, known)
    }
    const reporter = this.servers.get(id) as Server
    reporter.reportedUpTo = at
    reporter.waiting = reporter.waiting.concat(requests)

    const complete = Math.min(...Array.from(this.servers.values(), (server) => server.reportedUpTo))
    for (const server of this.servers.values()) {
      for (const request of server.waiting) if (request.startedAt < complete) this.judge(server, request)
      server.waiting = server.waiting.filter((request) => request.startedAt >= complete)
    }
  }

  leave(id: number): void {
    this.add(id, { at: Infinity, writes: [], requests: [] })
  }

  private judge(server: Server, request: Request): void {
    for (let index = 0; index < request.seen.length; index += 2) {
      const [row, version] = [request.seen[index], request.seen[index + 1]]
      const verdict = this.verdict(server, request, row, version)
      this.verdicts[verdict]++
      if (verdict !== 'violation' || this.violations.length >= 10) continue
      const missed = this.missed(request, row, version).map(
        (write) =>
          `version ${write.version} from ${this.follows ? 'writer' : 'server'} ${write.server}, ${(request.startedAt - write.at).toFixed(1)} ms earlier`,
      )
      this.violations.push(
        `Server ${server.id} read version ${version} of row ${row} after ${missed.slice(-3).join('; ')}`,
      )
    }
  }

  private verdict(server: Server, request: Request, row: number, version: number): Verdict {
    const missed = this.missed(request, row, version)
    if (missed.length === 0) return 'fresh'
    if (this.follows) {
      // Nothing that happens to Redis is an excuse, and neither is `maxStaleness` or a permit.
      const staleness = request.startedAt - Math.min(...missed.map((write) => write.at))
      if (staleness < server.maxLag) return 'maxLag'
      return request.checkFailed && staleness < server.outageStaleness ? 'outageStaleness' : 'violation'
    }
    // No exception covers a server's own invalidations.
    if (missed.some((write) => write.server === server.id)) return 'violation'
    const delivered = missed.filter((write) => write.delivered)
    if (delivered.length === 0) return 'undelivered'
    if (request.skippedCatchUp) return this.isUnlisted(request, delivered) ? 'lostPermits' : 'violation'
    const staleness = request.startedAt - Math.min(...delivered.map((write) => write.at))
    if (staleness < server.maxStaleness) return 'maxStaleness'
    return request.catchUpFailed && staleness < server.outageStaleness ? 'outageStaleness' : 'violation'
  }

  /** Only writers with push wait out a lost list, so the others can miss a permit that was taken before the loss. */
  private isUnlisted({ startedAt }: Request, missed: { server: number }[]): boolean {
    const isAfterLoss = this.losses.some(({ from, to }) => startedAt > from && startedAt < to + TERM_MS)
    return isAfterLoss && missed.every((write) => !this.servers.get(write.server)?.hasPush)
  }

  /** The newer versions whose invalidations had resolved when the request started. */
  private missed({ startedAt }: Request, row: number, version: number) {
    const writes = this.writes.get(row) ?? []
    const firstNewer = writes.findLastIndex((write) => write.version <= version) + 1
    return writes.slice(firstNewer).filter((write) => write.at < startedAt)
  }
}
