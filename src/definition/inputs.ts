import { quote } from '../errors.js'
import type { BoundLoader } from './bound-loader.js'
import { invalid } from './check.js'
import { DEFAULT_TIMEOUT } from './loader-settings.js'

/** Finds the loaders that each derived loader `uses` among those of the cache. Throws INVALID_OPTION. */
export function linkInputs(
  loaders: ReadonlyMap<string, BoundLoader>,
  definitions: Readonly<Record<string, unknown>>,
): void {
  const link = (loader: BoundLoader, path: readonly BoundLoader[]): void => {
    const refuse = (problem: string): Error => invalid({ loader: loader.name, path: 'uses' }, problem)
    if (path.includes(loader))
      throw refuse('It is derived from itself. Remove one loader of the cycle from "uses".')
    for (const [name, definition] of Object.entries(loader.uses ?? {})) {
      if (loader.inputs.has(name)) continue
      const names = Object.keys(definitions).filter((other) => definitions[other] === definition)
      const input = loaders.get(names.includes(name) ? name : names.length === 1 ? (names[0] as string) : '')
      const uses = `It uses ${quote(name)}, which`
      if (names.length === 0)
        throw refuse(`${uses} is not among the "loaders" of the cache. Add that same definition there.`)
      if (!input) throw refuse(`${uses} the cache has under several names. Use one of them in "uses".`)
      if (!input.shared)
        throw refuse(
          `${uses} has "shared: false", so its values belong to one request. Share it, or combine the two in a resolver.`,
        )
      if (input.scope && input.scope !== loader.scope)
        throw refuse(`${uses} has a scope. Give this loader the same "scope" function.`)
      link(input, [...path, loader])
      loader.inputs.set(name, input)
      input.isInput = true
      inherit(loader, Object(definitions[loader.name]), name, input)
    }
  }
  for (const loader of loaders.values()) link(loader, [])
}

function inherit(loader: BoundLoader, written: Partial<BoundLoader>, name: string, input: BoundLoader): void {
  loader.audit &&= input.audit
  if (input.version !== undefined) loader.version = JSON.stringify([loader.version, name, input.version])
  // What is kept out of the store, such as a secret, may be part of the derived value.
  if (written.levels === undefined && input.levels === 'memory') {
    loader.levels = 'memory'
    loader.usesStore = false
  }
  // Or it would end before the input could turn to a fallback or a stale value.
  if (written.timeout === undefined)
    loader.timeout = Math.max(loader.timeout, input.timeout * input.sources.length + DEFAULT_TIMEOUT)
}
