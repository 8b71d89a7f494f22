const RENAMED = /^Renamed (\d+)$/

/** Knows which renames had been acknowledged at each moment, and so whether an answer is stale. */
export class Ledger {
  /** The number of acknowledged writes. A read notes it before it is sent. */
  now = 0
  /** For each airport, when its first, second and later renames were acknowledged. */
  private readonly acknowledged = new Map<string, number[]>()
  private readonly writing = new Set<string>()

  /** Renames of one airport must not overlap, or their order of commit would be unknown. */
  isBusy(ident: string): boolean {
    return this.writing.has(ident)
  }

  async rename(ident: string, write: (name: string) => Promise<unknown>): Promise<void> {
    const moments = this.acknowledged.get(ident) ?? []
    this.acknowledged.set(ident, moments)
    this.writing.add(ident)
    await write(`Renamed ${moments.length + 1}`)
    moments.push(++this.now)
    this.writing.delete(ident)
  }

  /** Whether any airport in the answer lacks a rename that was acknowledged before the read was sent. */
  isStale(answer: unknown, sent: number): boolean {
    if (typeof answer !== 'object' || answer === null) return false
    const { ident, name } = answer as { ident?: string; name: string }
    const moments = ident === undefined ? undefined : this.acknowledged.get(ident)
    const next = moments?.[Number(RENAMED.exec(name)?.[1] ?? 0)]
    return (
      (next !== undefined && next <= sent) || Object.values(answer).some((part) => this.isStale(part, sent))
    )
  }
}
