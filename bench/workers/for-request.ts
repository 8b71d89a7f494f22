import { freshloader } from '../contenders/freshloader.js'
import type { Runner } from '../harness/interleave.js'
import { range } from '../harness/statistics.js'

export interface Config {
  readonly port: number
  readonly loaders: number
  /** Without the round trip to Redis, which would hide a cost for each loader. */
  readonly skipCatchUp: boolean
}

const CALLS = 100

/** A round gives the microseconds of `forRequest` and one hit through one of its loaders. */
export async function start({ port, loaders, skipCatchUp }: Config): Promise<Runner<number>> {
  const source = async (ids: readonly string[]): Promise<unknown[]> => ids.map((id) => ({ id }))
  const sources = Object.fromEntries(range(loaders).map((at) => [`loader${at}`, source]))
  const stack = await freshloader('get', { maxStaleness: skipCatchUp ? '1s' : 0 })({
    port,
    sources,
    memory: true,
  })
  for (const reader of Object.keys(sources)) await stack.read((await stack.request())[reader], '1')

  return {
    async round(ms) {
      let calls = 0
      const began = performance.now()
      for (; performance.now() - began < ms; calls += CALLS) {
        for (let call = 0; call < CALLS; call++) stack.read((await stack.request()).loader3, '1')
      }
      return (1000 * (performance.now() - began)) / calls
    },
    verify: async () => JSON.stringify(await stack.read((await stack.request()).loader3, '1')),
  }
}
