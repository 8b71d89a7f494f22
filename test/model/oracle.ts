import { expect } from 'vitest'
import { IDS, SERVERS } from './plan.js'

export interface Row {
  id: number
  version: number
}

/** A table that keeps its history, and knows the oldest version that the guarantee lets each server return. */
export class Oracle {
  /** By ID and version: whether the row existed. */
  private readonly history = new Map(IDS.map((id) => [id, [true]]))
  private readonly floors = Array.from({ length: SERVERS }, () => new Map(IDS.map((id) => [id, 0])))
  judged = 0

  row(id: number): Row | null {
    const versions = this.history.get(id)
    return versions.at(-1) ? { id, version: versions.length - 1 } : null
  }

  commit(id: number, deletes: boolean): number {
    return this.history.get(id).push(!deletes) - 1
  }

  /** An invalidation has resolved. Undelivered, it binds only the server that sent it. */
  invalidated(id: number, version: number, server: number, delivered: boolean): void {
    for (const [other, floors] of this.floors.entries()) {
      if (delivered || other === server) floors.set(id, Math.max(version, floors.get(id)))
    }
  }

  allDelivered(): void {
    for (const [id, versions] of this.history) this.invalidated(id, versions.length - 1, 0, true)
  }

  /** Call it as a request starts. The function that it returns judges what the request gets. */
  begin(server: number): (id: number, row: Row | null | undefined) => void {
    const floors = new Map(this.floors[server])
    return (id, row) => this.judge(id, row, floors.get(id))
  }

  /** A request that began before its own write owes nothing to other servers' later ones. */
  ownWrite(id: number, version: number): (row: Row | null | undefined) => void {
    return (row) => this.judge(id, row, version)
  }

  private judge(id: number, row: Row | null | undefined, floor: number): void {
    this.judged++
    const version = row ? row.version : this.history.get(id).lastIndexOf(false)
    expect(version, `version of row ${id}`).toBeGreaterThanOrEqual(floor)
  }
}
