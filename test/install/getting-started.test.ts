// Follows docs/getting-started.md in an empty folder. Only the tarball's path, the ports and the database's URL are replaced.
import { type ChildProcess, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { ROOT } from '../../scripts/compiler.js'
import { readPage } from '../../scripts/markdown.js'
import { startPostgres } from '../../services/postgres.js'
import { freePort } from '../../services/redis.js'
import { environment, execute, manifest, pack } from './projects.js'

const OWN_TERMINAL = ' # in its own terminal'

test('Getting started works as written', async () => {
  const scratch = mkdtempSync(join(tmpdir(), 'freshloader-start-'))
  const folder = join(scratch, 'empty')
  const terminals = new Map<string, ChildProcess>()
  const postgres = await startPostgres()
  onTestFinished(async () => {
    await Promise.all(Array.from(terminals.values(), stop))
    await postgres.stop()
    rmSync(scratch, { recursive: true, force: true })
  })
  mkdirSync(folder)
  const tarball = await pack(join(scratch, 'packed'))
  const ports = { 4001: await freePort(), 4002: await freePort(), 6380: await freePort() }
  const fences = readPage(join(ROOT, 'docs/getting-started.md')).fences.map(({ language, text }) => ({
    language,
    text: text
      .replace(/\b(4001|4002|6380)\b/g, (port) => ports[port])
      .replaceAll('postgres://localhost/blog', postgres.url)
      .replace(`/path/to/freshloader-${manifest.version}.tgz`, tarball),
  }))

  // The reader's shell keeps its functions from one block to the next.
  let functions = ''
  let output = ''
  let compared = 0
  for (const { language, text } of fences) {
    if (['js', 'sql'].includes(language)) writeFileSync(join(folder, /^\S+ (\S+)/.exec(text)[1]), text)
    else if (language === 'text') {
      expect(output).toBe(text)
      compared++
    } else if (text.includes(OWN_TERMINAL)) {
      for (const command of text.trim().split('\n')) {
        await stop(terminals.get(command))
        terminals.set(command, spawn('bash', ['-c', `exec ${command}`], { cwd: folder, env: environment() }))
        await ready(terminals.get(command))
      }
    } else {
      const result = await execute(folder, ['bash', '-ec', functions + text])
      expect(result.code, result.stderr).toBe(0)
      output = result.stdout
      functions += text.match(/^\w+\(\) \{.*\n/gm)?.join('') ?? ''
    }
  }
  expect({ compared, terminals: terminals.size }).toEqual({ compared: 3, terminals: 3 })
})

test("the README's first example prints what its comments say", async () => {
  const folder = mkdtempSync(join(tmpdir(), 'freshloader-readme-'))
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }))
  const [install, example] = readPage(join(ROOT, 'README.md')).fences
  const tarball = await pack(join(folder, 'packed'))
  writeFileSync(join(folder, 'package.json'), '{}')
  writeFileSync(join(folder, 'example.mjs'), example.text)

  const command = install.text.replace(`/path/to/freshloader-${manifest.version}.tgz`, tarball)
  const installed = await execute(folder, ['bash', '-ec', command])
  expect(installed.code, installed.stderr).toBe(0)

  const lines = Array.from(example.text.matchAll(/^console\.log\(.* \/\/ (.*)$/gm), ([, line]) => `${line}\n`)
  expect(lines.length).toBeGreaterThan(0)
  expect(await execute(folder, ['node', 'example.mjs'])).toEqual({
    code: 0,
    stdout: lines.join(''),
    stderr: '',
  })
})

/** Both the page's server and Redis print "Ready". */
function ready(child: ChildProcess): Promise<void> {
  let printed = ''
  return new Promise((resolve, reject) => {
    for (const stream of [child.stdout, child.stderr]) {
      stream.on('data', (data) => {
        printed += data
        if (printed.includes('Ready')) resolve()
      })
    }
    child.on('close', () => reject(new Error(`${child.spawnargs.at(-1)} ended:\n${printed}`)))
  })
}

async function stop(child?: ChildProcess): Promise<void> {
  if (child?.kill('SIGKILL')) await once(child, 'close')
}
