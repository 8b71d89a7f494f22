import { afterTick } from '../time.js'

interface Waiting<Input, Output> {
  readonly input: Input
  resolve(output: Output): void
  reject(reason: unknown): void
}

/**
 * Gathers the inputs of one tick, from all requests, into as few calls as `capacity` allows.
 * `send` returns one output for each input.
 */
export function mergePerTick<Input, Output>(
  capacity: number,
  weigh: (input: Input) => number,
  send: (inputs: Input[]) => Promise<readonly Output[]>,
): (input: Input) => Promise<Output> {
  let open: { members: Waiting<Input, Output>[]; weight: number } | undefined

  const start = (): NonNullable<typeof open> => {
    const group = { members: [] as Waiting<Input, Output>[], weight: 0 }
    afterTick(async () => {
      if (open === group) open = undefined
      try {
        const outputs = await send(group.members.map((member) => member.input))
        for (const [index, member] of group.members.entries()) member.resolve(outputs[index] as Output)
      } catch (thrown) {
        for (const member of group.members) member.reject(thrown)
      }
    })
    return group
  }

  return (input) =>
    new Promise((resolve, reject) => {
      const weight = weigh(input)
      if (!open || open.weight + weight > capacity) open = start()
      open.members.push({ input, resolve, reject })
      open.weight += weight
    })
}
