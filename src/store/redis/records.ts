import { isSubject } from '../../ids/subjects.js'
import type { LogRecord } from '../store.js'

/**
 * A reader's place in the log, and the generations as of then. A generation stands in for the stamps of a whole
 * loader and of the namespace. It comes with the catch-up because, on a cluster, it is not in an entry's slot.
 */
export interface Cursor {
  readonly position: string
  readonly epoch: string
  readonly version: string
  readonly state: ReadonlyMap<string, string>
}

export function generationOf(cursor: Cursor, loader: string): string {
  const generation = cursor.state.get(`loader:${loader}`)
  if (generation === undefined) return cursor.epoch
  // For garbage, the epoch would bring back entries from before the loader's invalidation. The version cannot.
  return /^[\da-f]{12}$/.test(generation) ? generation : cursor.version
}

/** Fields that it does not know are skipped, so a later version may add some. */
export function parseRecord(fields: ReadonlyMap<string, string>): LogRecord | null {
  const origin = fields.get('o')
  const subjects = fields.get('s')?.split(' ')
  return origin !== undefined && subjects?.every(isSubject) ? { origin, subjects } : null
}

/** True of an invalidation whose writer did not wait for permits. The origin `-` is a script's own fresh start. */
export function isUnmarked(fields: ReadonlyMap<string, string>): boolean {
  return fields.has('s') && fields.get('o') !== '-' && !fields.has('w')
}

export function fieldsOf(pairs: readonly (Buffer | string)[]): Map<string, string> {
  const fields = new Map<string, string>()
  for (let index = 0; index < pairs.length; index += 2)
    fields.set(String(pairs[index]), String(pairs[index + 1]))
  return fields
}
