/** A database whose checks work, but never find a changed row. A proof of freshness must fail on it. */
export function blinded(db: { query(text: string, values?: unknown[]): Promise<{ rows: unknown[] }> }) {
  return {
    async query(text: string, values?: unknown[]) {
      const result = await db.query(text, values)
      if (!text.startsWith('SELECT freshloader_changes.read(')) return result
      const reply = JSON.parse(Object(result.rows[0]).value)
      return { rows: [{ value: JSON.stringify({ ...reply, records: reply.records && [] }) }] }
    },
  }
}
