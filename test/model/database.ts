interface Change {
  xid: number
  table: string
  id: number
}

/** Answers the statements of `postgresChanges` as PostgreSQL would, for tables whose one key column is `id`. */
export class StandInDatabase {
  private history = 1
  private token: string | null = null
  private nextXid = 1
  private running = new Set<number>()
  private records: Change[] = []
  private marked = 0
  private pruned: Change[] = []

  /** Returns the function that commits the change. A transaction that a restart has ended is tried again. */
  begin(table: string, id: number): () => void {
    const { history } = this
    const xid = this.nextXid++
    this.running.add(xid)
    return () => {
      if (this.history !== history) return this.begin(table, id)()
      this.running.delete(xid)
      this.records.push({ xid, table, id })
    }
  }

  /** The worst kind: the records are lost, and transaction IDs repeat. */
  restart(): void {
    Object.assign(this, new StandInDatabase(), { history: this.history + 1 })
  }

  answer(text: string, values: unknown[]): { rows: { value: string }[] } {
    const row = (value: unknown) => ({ rows: [{ value: JSON.stringify(value) }] })
    if (text.includes('freshloader_changes.read(')) return row(this.read(...(values as [string, string])))
    if (text.includes('freshloader_changes.prune(')) return row(this.prune())
    if (text.includes('pg_is_in_recovery()')) return row(catalog(JSON.parse(values[0] as string)))
    throw new Error(`The stand-in cannot answer ${text}`)
  }

  private read(token: string | null, since: string | null) {
    const snapshot = `${Math.min(this.nextXid, ...this.running)}:${this.nextXid}:${[...this.running]}`
    const reply = { token: this.token, snapshot, records: null }
    if (token === null || token !== this.token) return reply
    const [, end, running] = since.split(':')
    const isUnseen = ({ xid }: Change) => xid >= Number(end) || running.split(',').includes(`${xid}`)
    if (this.pruned.some(isUnseen)) return reply
    const records = new Map<string, unknown[]>()
    for (const { table, id } of this.records.filter(isUnseen))
      records.set(table, [...(records.get(table) ?? []), ['["id"]', `(${id})`, `(${id})`]])
    return { ...reply, records: [...records] }
  }

  /** Deletes what had been committed at the last call. */
  private prune(): boolean {
    this.token ??= `history ${this.history}`
    this.pruned.push(...this.records.splice(0, this.marked))
    this.marked = this.records.length
    return false
  }
}

function catalog(spellings: [string][]) {
  const tables = spellings.map(([quoted]) => ({
    kinds: 'r',
    label: quoted.slice(1, -1),
    recorded: '["id"]',
    isWatched: true,
    signature: 'unchanged',
    columns: [['id', 'integer']],
  }))
  return { isReplica: false, role: 'app', format: 'freshloader format 1', objects: 3, mayUse: true, tables }
}
