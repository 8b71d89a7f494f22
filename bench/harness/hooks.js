// Runs TypeScript by stripping its types. tsx would wrap every closure in a call that keeps its name, and would
// follow tsconfig's paths to src/ where the benchmark must measure dist/.
import { existsSync } from 'node:fs'
import { readFile } from 'node:fs/promises'
import { transform } from 'esbuild'

const PACKAGE = new URL('../../package.json', import.meta.url).href

export function resolve(specifier, context, next) {
  if (/^freshloader(\/|$)/.test(specifier)) return next(specifier, { ...context, parentURL: PACKAGE })
  if (specifier.startsWith('.') && context.parentURL?.endsWith('.ts')) {
    const source = new URL(specifier.replace(/\.js$/, '.ts'), context.parentURL)
    if (existsSync(source)) return next(source.href, context)
  }
  return next(specifier, context)
}

export async function load(url, context, next) {
  if (!url.endsWith('.ts')) return next(url, context)
  const text = await readFile(new URL(url), 'utf8')
  const { code } = await transform(text, { loader: 'ts', target: 'node20', sourcefile: url })
  return { format: 'module', source: code, shortCircuit: true }
}
