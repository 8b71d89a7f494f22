import type { Panel } from '../harness/case.js'
import { number } from './format.js'

export type Panels = Record<string, Panel>

const WIDTH = 760
const MARGIN = 24
const BARS_AT = 250
const BARS_WIDTH = 430
const ROW = 22

// The chart brings its own background: an image cannot know the colour of the page around it.
const STYLE = `
  text { font: 13px system-ui, -apple-system, "Segoe UI", Helvetica, Arial, sans-serif; fill: #1f2328 }
  .card { fill: #fff; stroke: #d1d9e0 } .title { font-size: 15px } .title, .strong { font-weight: 600 }
  .unit { fill: #59636e } .peer { fill: #9aa4af } .ours { fill: #0969da }
  @media (prefers-color-scheme: dark) {
    text { fill: #f0f6fc } .card { fill: #0d1117; stroke: #3d444d }
    .unit { fill: #9198a1 } .peer { fill: #656c76 } .ours { fill: #4493f8 }
  }
`

const escaped = (text: string): string =>
  text.replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`)

/** The figures are kept in the file, so that a run of one case leaves the other panels as they were. */
export function panelsIn(svg: string): Panels {
  const stored = /<metadata>(.*)<\/metadata>/.exec(svg)?.[1] ?? '{}'
  return JSON.parse(stored.replace(/&#(\d+);/g, (_, code) => String.fromCharCode(Number(code))))
}

export function chart(panels: Panels): string {
  const shapes: string[] = []
  const text = (x: number, y: number, content: string, attributes: string): void => {
    shapes.push(`<text x="${x}" y="${y}" ${attributes}>${escaped(content.replaceAll('`', ''))}</text>`)
  }

  let y = 0
  for (const { title, unit, bars } of Object.values(panels)) {
    y += 36
    text(MARGIN, y, title, 'class="title"')
    text(WIDTH - MARGIN, y, `${unit}, more is better`, 'class="unit" text-anchor="end"')
    y += 4
    const longest = Math.max(...bars.map(({ value }) => value))
    for (const { label, value, ours } of bars.toSorted((a, b) => b.value - a.value)) {
      y += ROW
      const width = Math.max(1, Math.round((BARS_WIDTH * value) / longest))
      const weight = `class="${ours ? 'strong' : 'plain'}"`
      text(BARS_AT - 10, y, label, `${weight} text-anchor="end"`)
      shapes.push(
        `<rect x="${BARS_AT}" y="${y - 12}" width="${width}" height="15" rx="2" class="${ours ? 'ours' : 'peer'}"/>`,
      )
      text(BARS_AT + width + 6, y, number(value), weight)
    }
    y += 6
  }

  const height = y + 16
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}" role="img">`,
    '<title>Throughput of freshloader and its peers</title>',
    `<metadata>${escaped(JSON.stringify(panels))}</metadata>`,
    `<style>${STYLE}</style>`,
    `<rect x="0.5" y="0.5" width="${WIDTH - 1}" height="${height - 1}" rx="8" class="card"/>`,
    ...shapes,
    '</svg>\n',
  ].join('\n')
}
