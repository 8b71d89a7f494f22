import { ClassRegistry } from './classes.js'
import { flatten } from './flatten.js'
import { revive } from './revive.js'

const NO_CLASSES = new ClassRegistry()

/** A frozen copy of an ID, arguments or a scope, so that the caller cannot change it after its key is made. */
export function snapshot(data: unknown, loader: string): unknown {
  return typeof data === 'object' ? revive(flatten(data, NO_CLASSES, loader), NO_CLASSES) : data
}
