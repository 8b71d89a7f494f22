import { afterTick } from '../../time.js'
import { byWeight } from '../weight.js'
import { AT_ONCE } from './in-turns.js'

interface Waiting<Input, Output> {
  readonly input: Input
  readonly weight: number
  resolve(output: Output): void
  reject(reason: unknown): void
}

/**
 * Gathers the inputs of one tick, from all requests, into as few calls as `capacity` allows. The calls of one tick
 * go a few at a time, so that those of later ticks get in between. `send` returns one output for each input.
 */
export function mergePerTick<Input, Output>(
  capacity: number,
  weigh: (input: Input) => number,
  send: (inputs: Input[]) => Promise<readonly Output[]>,
): (input: Input) => Promise<Output> {
  let gathered: Waiting<Input, Output>[] = []

  const flush = (): void => {
    const groups = byWeight(gathered, (member) => member.weight, capacity).reverse()
    gathered = []
    const sendNext = async (): Promise<void> => {
      const members = groups.pop()
      if (!members) return
      try {
        const outputs = await send(members.map((member) => member.input))
        for (const [index, member] of members.entries()) member.resolve(outputs[index] as Output)
        if (groups.length > 0) void sendNext()
      } catch (thrown) {
        for (const member of members) member.reject(thrown)
        // The rest go at once. In turns, they would each wait out the deadline of a store that hangs.
        while (groups.length > 0) void sendNext()
      }
    }
    for (let turn = 0; turn < AT_ONCE && groups.length > 0; turn++) void sendNext()
  }

  return (input) =>
    new Promise((resolve, reject) => {
      if (gathered.push({ input, weight: weigh(input), resolve, reject }) === 1) afterTick(flush)
    })
}
