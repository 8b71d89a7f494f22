import type { Verdict } from '../harness/case.js'
import { median, quantile } from '../harness/statistics.js'

export const number = (value: number, digits = 0): string =>
  value.toLocaleString('en-US', { minimumFractionDigits: digits, maximumFractionDigits: digits })

/** The median, with the quartiles in brackets. A dash when a contender was left out. */
export function spread(values: readonly number[], digits = 0, unit = ''): string {
  if (values.length === 0 || values.some(Number.isNaN)) return '–'
  const [low, middle, high] = [0.25, 0.5, 0.75].map((share) => number(quantile(values, share), digits))
  return `${middle}${unit} (${low} to ${high})`
}

export const times = (ratios: readonly number[]): string => spread(ratios, 2, '×')

export const roundsNote = (rounds: number): string =>
  `Medians of ${rounds} interleaved rounds, with quartiles in brackets. Ratios are taken round by round.`

/** No verdict if either side of the ratio was left out. */
function judge(target: string, ratios: readonly number[], meets: (ratio: number) => boolean): Verdict[] {
  if (ratios.length === 0 || ratios.some(Number.isNaN)) return []
  return [{ target, measured: times(ratios), met: meets(median(ratios)) }]
}

export const atLeast = (least: number, what: string, ratios: readonly number[]): Verdict[] =>
  judge(`At least ${number(least, 1)}× ${what}`, ratios, (ratio) => ratio >= least)

/** Two timings are never equal, so "the same" needs a margin. */
export const sameCost = (what: string, ratios: readonly number[]): Verdict[] =>
  judge(`The same cost (at most 1.25×) ${what}`, ratios, (ratio) => ratio <= 1.25)
