// Installs the package outside the checkout, as a user would. Run it with `npm run test:install`.
import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { basename, join } from 'node:path'
import ts from 'typescript'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { ROOT } from '../../scripts/compiler.js'
import { readPage } from '../../scripts/markdown.js'
import { useRedis } from '../support/world.js'
import {
  add,
  execute,
  gitUrl,
  installNode,
  installRuntime,
  manifest,
  pack,
  project,
  tested,
} from './projects.js'

const NODES = [20, 22, 24]
const FORMATS = ['import', 'require']
const PEERS = Object.keys(manifest.peerDependencies)
const ENTRIES = readdirSync(join(ROOT, 'src/exports')).map((file) => basename(file, '.ts'))

const redis = useRedis()
const scratch = mkdtempSync(join(tmpdir(), 'freshloader-install-'))
const at = (...path: string[]) => join(scratch, ...path)
const nodes = new Map<number, string>()
let tarball: string

beforeAll(async () => {
  tarball = await pack(at('packed'))
  await project(at('tarball'), tarball)
  await project(at('git'), await gitUrl(at('repository.git')))
  await project(
    at('peers'),
    tarball,
    ...[...PEERS, '@envelop/core', 'typescript', '@types/node'].map(tested),
    'fastify@5',
    'mercurius@16',
  )
  for (const major of NODES) nodes.set(major, await installNode(at(`node${major}`), major))
}, 1_200_000)

afterAll(() => rmSync(scratch, { recursive: true, force: true }))

/** The README's first TypeScript block, and the comments after its `console.log` calls. */
function example() {
  const { text } = readPage(join(ROOT, 'README.md')).blocks[0]
  const lines = Array.from(text.matchAll(/console\.log\(.*\);? +\/\/ (.*)$/gm), ([, line]) => `${line}\n`)
  expect(lines.length).toBeGreaterThan(0)
  return { text, output: lines.join('') }
}

function writeExample(directory: string, format: string): string {
  const module = format === 'import' ? ts.ModuleKind.ESNext : ts.ModuleKind.CommonJS
  const { outputText } = ts.transpileModule(example().text, {
    compilerOptions: { module, target: ts.ScriptTarget.ES2022 },
  })
  const path = join(directory, format === 'import' ? 'example.mjs' : 'example.cjs')
  // CommonJS has no top-level await.
  writeFileSync(path, format === 'import' ? outputText : `(async () => {${outputText}})()`)
  return path
}

test('every file in src/exports is exported, also to TypeScript with the old module resolution', () => {
  expect(Object.keys(manifest.exports).sort()).toEqual(
    ['.', './package.json', ...ENTRIES.map((name) => `./${name}`)].sort(),
  )
  expect(Object.keys(manifest.typesVersions['*']).sort()).toEqual(ENTRIES.toSorted())
})

test.each(['tarball', 'git'])('an install from %s holds the build and brings no peer', (name) => {
  const installed = readdirSync(at(name, 'node_modules/freshloader'))
  expect(installed.sort()).toEqual(['LICENSE', 'README.md', 'dist', 'docs', 'package.json'])
  expect(PEERS.filter((peer) => existsSync(at(name, 'node_modules', peer)))).toEqual([])
})

test.each(['.js', '.cjs'])('the %s files hold the core once', (extension) => {
  const dist = at('tarball/node_modules/freshloader/dist')
  const code = readdirSync(dist)
    .filter((file) => file.endsWith(extension))
    .map((file) => readFileSync(join(dist, file), 'utf8'))
  for (const definition of ['function createCache(', 'FreshloaderError = class']) {
    expect(code.filter((text) => text.includes(definition))).toHaveLength(1)
  }
})

test.each([
  ['tarball', 'core'],
  ['peers', 'integrations'],
])('the types in %s serve a library in ESM and CommonJS (%s)', async (name, program) => {
  const files = ['mts', 'cts'].map((extension) => `${program}.${extension}`)
  for (const file of files) writeFileSync(at(name, file), readFileSync(at(name, `${program}.ts`)))
  // With no peer installed, our declarations are checked too: they must not mention one.
  const compilerOptions = {
    module: 'node16',
    target: 'es2022',
    strict: true,
    declaration: true,
    outDir: 'out',
    skipLibCheck: name === 'peers',
    types: ['node'],
    typeRoots: [at('peers/node_modules/@types')],
  }
  writeFileSync(at(name, 'tsconfig.json'), JSON.stringify({ compilerOptions, files }))
  const result = await execute(at(name), ['node', at('peers/node_modules/typescript/bin/tsc')])
  expect(result).toEqual({ code: 0, stdout: '', stderr: '' })
})

describe.each(NODES)('on Node %i', (major) => {
  const run = (name: string, ...command: string[]) => execute(at(name), command, nodes.get(major))
  const bin = (name: string, ...args: string[]) =>
    run(name, at(name, 'node_modules/.bin/freshloader'), ...args)
  const invalidate = (name: string) =>
    bin(name, 'invalidate', 'user', '1', '-n', 'blog', '-u', redis().url, '--timeout', '20s', '--json')

  test('that version runs', async () => {
    expect((await run('tarball', 'node', '--version')).stdout).toMatch(new RegExp(`^v${major}\\.`))
  })

  describe.each(['tarball', 'git'])('from %s, without peers', (name) => {
    test.each(FORMATS)("the README's example runs with %s", async (format) => {
      const result = await run(name, 'node', writeExample(at(name), format))
      expect(result).toEqual({ code: 0, stdout: example().output, stderr: '' })
    })

    test('the command runs, and asks for ioredis', async () => {
      expect(await bin(name, '--version')).toEqual({ code: 0, stdout: `${manifest.version}\n`, stderr: '' })
      expect(await invalidate(name)).toMatchObject({
        code: 1,
        stderr: expect.stringContaining('npm install ioredis'),
      })
    })
  })

  test.each(FORMATS)('every entry point works with its peers, with %s', async (format) => {
    const result = await run('peers', 'node', 'entries.mjs', format, redis().url, ...ENTRIES)
    expect(result).toEqual({ code: 0, stdout: `${ENTRIES.join('\n')}\n`, stderr: '' })
  })

  test('the command reaches Redis', async () => {
    expect(await invalidate('peers')).toEqual({
      code: 0,
      stdout: '{"delivered":true,"namespace":"blog"}\n',
      stderr: '',
    })
  })
})

test.each(['redis@5', 'redis@6', 'iovalkey'])('the command reaches Redis with only %s', async (client) => {
  const directory = await project(at(client.replace('@', '-')), tarball, client)
  const args = ['invalidate', 'user', '1', '--namespace', 'blog', '--url', redis().url, '--json']
  expect(await execute(directory, ['node', 'node_modules/.bin/freshloader', ...args])).toEqual({
    code: 0,
    stdout: '{"delivered":true,"namespace":"blog"}\n',
    stderr: '',
  })
})

// The flags and variables keep each from fetching anything, or asking for a newer version of itself.
describe.each([
  ['bun', ['--no-install']],
  ['deno', ['run', '--allow-all', '--cached-only', '--node-modules-dir=manual']],
])('on %s', (runtime, flags) => {
  let program: string
  beforeAll(async () => {
    program = await installRuntime(at(runtime), runtime)
  }, 600_000)
  const run = (name: string, ...args: string[]) =>
    execute(at(name), [
      'env',
      'DO_NOT_TRACK=1',
      'DENO_NO_UPDATE_CHECK=1',
      `DENO_DIR=${at('deno-cache')}`,
      program,
      ...flags,
      ...args,
    ])

  test.each(FORMATS)("the README's example runs with %s", async (format) => {
    const result = await run('tarball', writeExample(at('tarball'), format))
    expect(result).toEqual({ code: 0, stdout: example().output, stderr: '' })
  })

  test.each(FORMATS)('every entry point works with its peers, with %s', async (format) => {
    const result = await run('peers', 'entries.mjs', format, redis().url, ...ENTRIES)
    expect(result).toEqual({ code: 0, stdout: `${ENTRIES.join('\n')}\n`, stderr: '' })
  })
})

describe.each([
  ['graphql@15 msgpackr@1 @envelop/core@5', ['graphql', 'envelop', 'events', 'msgpack']],
  // An application may keep a node-redis that the store does not accept.
  ['graphql@16 @apollo/server@4 redis@4', ['graphql', 'apollo']],
  ['graphql@17 @envelop/core@5', ['graphql', 'envelop', 'events']],
])('in a project that has %s', (packages, entries) => {
  const directory = at(packages.replace(/\W/g, '-'))
  beforeAll(async () => {
    await project(directory, '--ignore-scripts', ...packages.split(' '))
    await add(directory, '--ignore-scripts', tarball)
  }, 600_000)

  test('npm finds no conflict', async () => {
    expect(await execute(directory, ['npm', 'ls', '--all'])).toMatchObject({ code: 0, stderr: '' })
  })

  test.each(FORMATS)('the entry points work with %s', async (format) => {
    const result = await execute(directory, ['node', 'entries.mjs', format, '', ...entries], nodes.get(24))
    expect(result).toEqual({ code: 0, stdout: `${entries.join('\n')}\n`, stderr: '' })
  })
})
