import { quantile } from '../harness/statistics.js'

/** A dash when a contender was left out, which leaves no rounds to take a median of. */
export function number(value: number, digits = 0): string {
  if (Number.isNaN(value)) return '–'
  return value.toLocaleString('en-US', { minimumFractionDigits: digits, maximumFractionDigits: digits })
}

/** The median, with the quartiles in brackets. A dash when a contender was left out. */
export function spread(values: readonly number[], digits = 0, unit = ''): string {
  if (values.length === 0 || values.some(Number.isNaN)) return '–'
  const [low, middle, high] = [0.25, 0.5, 0.75].map((share) => number(quantile(values, share), digits))
  return `${middle}${unit} (${low}–${high})`
}

export const times = (ratios: readonly number[]): string => spread(ratios, 2, '×')
