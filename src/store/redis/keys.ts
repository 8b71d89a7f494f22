import { idSubject } from '../../ids/subjects.js'
import type { StoreWrite } from '../store.js'

// The braces put the keys that one script needs into one Cluster slot. All parts arrive escaped.

/** Only entries carry it. Stamps and the log do not, so that all versions honour each other's invalidations. */
const ENTRY_FORMAT = 1

export const logKey = (namespace: string): string => `fl:{${namespace}}:log`
export const stateKey = (namespace: string): string => `fl:{${namespace}}:state`
export const permitsKey = (namespace: string): string => `fl:{${namespace}}:permits`
/** Exists only while a script runs. */
export const scratchKey = (namespace: string): string => `fl:{${namespace}}:scratch`
export const lockKey = (namespace: string, name: string): string => `fl:{${namespace}!${name}}:lock`

/** A stamp's key is this, its subject and a closing brace. */
export const stampPrefix = (namespace: string): string => `fl:{${namespace}:`
export const stampKey = (namespace: string, subject: string): string => `${stampPrefix(namespace)}${subject}}`

/** An entry's key is its stamp's, and this. */
export const entryEnding = (variant: string): string => `:${ENTRY_FORMAT}:${variant}`

/** A cluster needs them to route a script, and to redirect it while their slot moves. */
export function declaredKeys(namespace: string, entries: readonly Omit<StoreWrite, 'ticket'>[]): string[] {
  return entries.flatMap(({ loader, variant, id }) => {
    const stamp = stampKey(namespace, idSubject(loader, id))
    return [stamp, stamp + entryEnding(variant)]
  })
}
