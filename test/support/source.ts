import { type Gate, gate } from './gate.js'

/** A table in place of a database. `calls` lists the IDs of each fetch. */
export function table<Row extends { id: string | number }>(...initial: Row[]) {
  const rows = new Map(initial.map((row) => [String(row.id), row]))
  const calls: unknown[][] = []
  const gates: Gate[] = []
  const source = {
    calls,
    /** While set, fetches reject with it. */
    failure: undefined as Error | undefined,
    put: (row: Row) => void rows.set(String(row.id), row),
    remove: (id: Row['id']) => void rows.delete(String(id)),
    all: () => [...rows.values()],
    /** Makes the next fetch pause after it has read its rows. */
    pauseNext() {
      const paused = gate()
      gates.push(paused)
      return paused
    },
    async fetch(ids: readonly Row['id'][]) {
      calls.push([...ids])
      const found = ids.flatMap((id) => rows.get(String(id)) ?? [])
      await gates.shift()?.pass()
      if (source.failure) throw source.failure
      return found
    },
  }
  return source
}

export const users = (count = 3) =>
  table(...Array.from({ length: count }, (_, index) => ({ id: index + 1, name: 'v1' })))
