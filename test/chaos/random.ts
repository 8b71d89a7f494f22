import { createHash } from 'node:crypto'

/** Seeded choices, from a linear congruential generator. */
export function seeded(seed: string | number) {
  let state = createHash('sha256').update(String(seed)).digest().readUInt32BE()
  const fraction = (): number => {
    state = (Math.imul(state, 1_664_525) + 1_013_904_223) >>> 0
    return state / 2 ** 32
  }
  const below = (limit: number): number => Math.floor(fraction() * limit)
  return {
    fraction,
    below,
    chance: (share: number): boolean => fraction() < share,
    pick: <T>(items: readonly T[]): T => items[below(items.length)],
  }
}

export type Random = ReturnType<typeof seeded>
