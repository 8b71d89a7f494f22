import { range } from '../harness/statistics.js'
import { rowOf } from './blog.js'

export interface Shape {
  readonly label: string
  make(id: number): unknown
  dependsOn?(id: number): number[]
  /** How many entries share an ID. */
  readonly variants?: number
}

const row = (id: number): unknown => rowOf('user', id)
const partsOf = (id: number): number[] => range(10, 10 * id)
const dateOf = (id: number): Date => new Date(1_700_000_000_000 + id)

export const SHAPES = {
  rows: { label: 'Rows of 250 bytes', make: row },
  lists: {
    label: 'Lists of 10 rows, with 10 dependencies',
    make: (id) => partsOf(id).map(row),
    dependsOn: partsOf,
  },
  dates: {
    label: 'Rows of three dates',
    make: (id) => ({ id, created: dateOf(id), updated: dateOf(2 * id), seen: dateOf(3 * id) }),
  },
  text: {
    label: 'Text of 4,000 characters',
    make: (id) => ({ id, body: `${id}`.padEnd(4000, ' and so on') }),
  },
  'wide-text': {
    label: 'Text of 4,000 two-byte characters',
    make: (id) => ({ id, body: `${id}`.padEnd(4000, ' και τα λοιπά') }),
  },
  tiny: { label: 'Small integers', make: (id) => id },
  variants: { label: 'Rows, 10 variants of each ID', make: row, variants: 10 },
} satisfies Record<string, Shape>

export type ShapeName = keyof typeof SHAPES
