import { FreshloaderError, kindOf, quote } from '../errors.js'
import type { Table } from '../memory/entry.js'
import type { Memory } from '../memory/memory.js'
import { type HitTallies, HitTally } from '../observe/hit-tally.js'
import { suggest } from './check.js'
import type { LoaderSettings } from './loader-settings.js'
import type { Variant } from './variant.js'

/** A loader as one cache runs it. */
export interface BoundLoader extends LoaderSettings {
  /** Its entries in memory. */
  readonly table: Table
  readonly hits: HitTally
  /** Ready for use, by the text of their arguments. */
  readonly variants: Map<string, Variant>
  readonly usesMemory: boolean
  /** That of a derived loader is set once the read path exists, which it goes through again. */
  sources: LoaderSettings['sources']
  /** For a derived loader, the loaders of `uses`, by their names there. */
  readonly inputs: Map<string, BoundLoader>
  /** True if a derived loader uses it. */
  isInput: boolean
  /** Also false for a loader that is derived from one that is exempt. */
  audit: boolean
  /** These three follow the inputs of a derived loader that does not set them. */
  usesStore: boolean
  levels: LoaderSettings['levels']
  timeout: number
  /** That of a derived loader takes in those of its inputs. */
  version: string | number | undefined
}

export function bind(
  loader: LoaderSettings,
  memory: Memory,
  tallies: HitTallies,
  hasStore: boolean,
): BoundLoader {
  const { name, levels, partition, shared } = loader
  const hasMemory = memory.partitions.size > 0
  if (hasMemory && typeof partition === 'string' && !memory.partitions.has(partition)) {
    throw unknownPartition(loader, partition, memory)
  }
  const usesMemory = shared && hasMemory && levels !== 'store'
  return {
    ...loader,
    table: memory.table(loader.subject, name),
    hits: new HitTally(name, tallies),
    variants: new Map(),
    inputs: new Map(),
    isInput: false,
    usesMemory,
    // Without a store of the user's, a second copy in the same process would only double the memory.
    usesStore: shared && levels !== 'memory' && (hasStore || !usesMemory),
  }
}

export function unknownPartition(loader: LoaderSettings, name: unknown, memory: Memory): FreshloaderError {
  const names = [...memory.partitions.keys()].filter((other) => typeof other === 'string')
  // What a function returns may be a part of the ID, so only a fixed name is shown.
  const shown =
    typeof loader.partition === 'string' ? quote(loader.partition) : 'name such as "partition" returned'
  const problem =
    typeof name === 'string'
      ? `There is no ${shown} in memory.partitions. ${suggest(name, names)}`
      : `Expected "partition" to return a name or undefined, but got ${kindOf(name)}.`
  return new FreshloaderError('INVALID_OPTION', problem, { loader: loader.name })
}
