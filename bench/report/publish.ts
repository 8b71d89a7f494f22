import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import type { Result } from '../harness/case.js'
import { chart, panelsIn } from './chart.js'
import { render, withSection } from './markdown.js'

const read = (path: string): string | undefined => (existsSync(path) ? readFileSync(path, 'utf8') : undefined)

/** Updates one section of benchmarks.md and its panel of benchmarks.svg. `order` is that of the panels. */
export function publish(
  directory: string,
  name: string,
  title: string,
  result: Result,
  order: string[],
): void {
  const page = join(directory, 'benchmarks.md')
  writeFileSync(page, withSection(read(page) ?? '# Benchmarks', name, title, render(result)))
  if (!result.panel) return

  const image = join(directory, 'benchmarks.svg')
  const panels = Object.entries({ ...panelsIn(read(image) ?? ''), [name]: result.panel })
  panels.sort(([a], [b]) => order.indexOf(a) - order.indexOf(b))
  writeFileSync(image, chart(Object.fromEntries(panels)))
}
