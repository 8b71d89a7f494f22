// Compiles each TypeScript block of the manual as a module of its own, and follows its relative links.
// A block that shows a file of the project must equal that file instead, which its own tests compile and run.
// Also compares its tables with the API, and checks that the pages which src/ names exist.
// Give pages as arguments to check only those.
import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { dirname, join, relative, resolve } from 'node:path'
import ts from 'typescript'
import { checkApiTables } from './api-tables.js'
import { compile, problemsIn, ROOT } from './compiler.js'
import { type Block, type Located, type Page, readPage } from './markdown.js'

function manual(): string[] {
  const topics = readdirSync(join(ROOT, 'docs')).filter((file) => file.endsWith('.md'))
  const pages = ['README.md', 'CONTRIBUTING.md', 'example-server/README.md', 'src/changes/postgres/README.md']
  return [...pages, ...topics.map((file) => `docs/${file}`)].map((page) => join(ROOT, page))
}

const given = process.argv.slice(2).map((page) => resolve(page))
const problems: string[] = []

function report(path: string, line: number, message: string): void {
  problems.push(`${relative(ROOT, path)}:${line}: ${message}`)
}

function checkLink(path: string, { text, line }: Located): void {
  if (/^([a-z][a-z\d+.-]*:|\/\/)/i.test(text)) return
  const [file = '', anchor] = text.split('#').map(decodeURIComponent)
  const target = file === '' ? path : join(file.startsWith('/') ? ROOT : dirname(path), file)
  if (relative(ROOT, target).startsWith('..') || !existsSync(target)) {
    report(path, line, `The link ${text} leads to no file of the project.`)
  } else if (anchor && target.endsWith('.md') && !readPage(target).anchors.has(anchor)) {
    report(path, line, `The link ${text} leads to no heading.`)
  }
}

function checkCopy(path: string, { text, line }: Block, file: string): void {
  if (existsSync(file) && readFileSync(file, 'utf8') === text) return
  report(path, line, `The block is not the text of ${relative(ROOT, file)}.`)
}

/** Messages and comments name pages from the project's root, as in `docs/redis.md#push`. */
function checkMentions(path: string): void {
  for (const [index, text] of readFileSync(path, 'utf8').split('\n').entries()) {
    for (const [page] of text.matchAll(/[\w/-]+\.md\b(#[\w-]+)?/g))
      checkLink(path, { text: `/${page}`, line: index + 1 })
  }
}

/** The module's lines, each with its line in the page. */
function linesOf(block: Block): Located[] {
  return [block.setup ?? [], block]
    .flat()
    .flatMap(({ text, line }) => text.split('\n').map((part, index) => ({ text: part, line: line + index })))
}

const pages = new Map<string, Page>()
for (const path of given.length > 0 ? given : manual()) {
  if (existsSync(path)) pages.set(path, readPage(path))
  else report(path, 1, 'The page does not exist.')
}

const modules = new Map<string, { path: string; lines: Located[] }>()
let links = 0
for (const [path, page] of pages) {
  for (const link of page.links) checkLink(path, link)
  links += page.links.length
  checkApiTables(page.apiTables, path === join(ROOT, 'docs/api.md'), (line, message) =>
    report(path, line, message),
  )
  for (const { line } of page.straySetups)
    report(path, line, 'A setup comment needs a ts block directly below.')
  // Beside blog.ts, which blocks import as './blog.js'.
  for (const block of page.blocks) {
    if (block.file) checkCopy(path, block, join(ROOT, block.file))
    else modules.set(join(ROOT, `test/docs/block-${modules.size}.ts`), { path, lines: linesOf(block) })
  }
}

if (given.length === 0) {
  for (const file of readdirSync(join(ROOT, 'src'), { recursive: true, encoding: 'utf8' }))
    if (file.endsWith('.ts')) checkMentions(join(ROOT, 'src', file))
}

const program = compile(
  [...modules.keys()],
  { moduleDetection: ts.ModuleDetectionKind.Force },
  new Map(Array.from(modules, ([file, { lines }]) => [file, lines.map(({ text }) => text).join('\n')])),
)
for (const [file, { path, lines }] of modules) {
  for (const { line, message } of problemsIn(program, file)) report(path, lines[line]?.line ?? 1, message)
}

for (const problem of problems) console.error(problem)
console.log(`${pages.size} pages, ${modules.size} blocks, ${links} links, ${problems.length} problems`)
process.exitCode = problems.length > 0 ? 1 : 0
