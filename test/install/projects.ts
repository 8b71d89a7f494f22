import { execFile } from 'node:child_process'
import { chmodSync, cpSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { promisify } from 'node:util'
import { ROOT } from '../../scripts/compiler.js'

export const manifest = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'))

/** An environment with nothing of this checkout in it, and with `node` from `nodeDirectory`. */
export function environment(nodeDirectory?: string) {
  const inherited = Object.entries(process.env).filter(
    ([name]) =>
      !/^(NODE_(PATH|OPTIONS|ENV)|REDIS_|GIT_(DIR|INDEX|WORK)|npm_config_local_prefix|VITEST)/.test(name),
  )
  const directories = (process.env.PATH ?? '').split(delimiter).filter((path) => !path.startsWith(ROOT))
  const PATH = [nodeDirectory ?? [], directories].flat().join(delimiter)
  return { ...Object.fromEntries(inherited), PATH }
}

export async function execute(cwd: string, [program, ...args]: string[], nodeDirectory?: string) {
  const env = environment(nodeDirectory)
  const {
    code = 0,
    stdout,
    stderr,
  } = await promisify(execFile)(program, args, { cwd, env }).catch((error) => error)
  return { code, stdout, stderr }
}

async function succeed(cwd: string, command: string[]): Promise<void> {
  const { code, stdout, stderr } = await execute(cwd, command)
  if (code !== 0) throw new Error(`${command.join(' ')} failed with ${code}:\n${stdout}${stderr}`)
}

/** A new project with these packages and the test programs. */
export async function project(directory: string, ...packages: string[]): Promise<string> {
  cpSync(join(ROOT, 'test/install/programs'), directory, { recursive: true })
  writeFileSync(join(directory, 'package.json'), '{ "private": true }')
  await add(directory, ...packages)
  return directory
}

export function add(directory: string, ...packages: string[]): Promise<void> {
  return succeed(directory, ['npm', 'install', '--no-audit', '--no-fund', ...packages])
}

/** Returns the directory that holds this version's `node`. */
export async function installNode(directory: string, major: number): Promise<string> {
  await succeed(ROOT, ['bash', 'scripts/fetch-program.sh', directory, `nodejs=${major}`])
  return join(directory, 'bin')
}

const { platform, arch } = process
const RUNTIMES = {
  bun: [`@oven/bun-${platform}-${arch === 'arm64' ? 'aarch64' : arch}`, '1', 'bin/bun'],
  deno: [`@deno/${platform}-${arch}${platform === 'linux' ? '-glibc' : ''}`, '2', 'deno'],
}

/** Returns the program. It comes from the package for this platform, which needs no install script. */
export async function installRuntime(directory: string, runtime: keyof typeof RUNTIMES): Promise<string> {
  const [name, major, program] = RUNTIMES[runtime]
  await project(directory, '--ignore-scripts', `${name}@${major}`)
  const path = join(directory, 'node_modules', name, program)
  chmodSync(path, 0o755)
  return path
}

export async function pack(directory: string): Promise<string> {
  mkdirSync(directory)
  await succeed(ROOT, ['npm', 'pack', '--pack-destination', directory])
  return join(directory, readdirSync(directory)[0])
}

/** A repository of the files as they are now, committed or not. It has no `dist`, so npm has to build. */
export async function gitUrl(directory: string): Promise<string> {
  const identity = ['-c', 'user.name=test', '-c', 'user.email=test@localhost', '-c', 'commit.gpgsign=false']
  const git = ['git', ...identity, `--git-dir=${directory}`, `--work-tree=${ROOT}`]
  await succeed(ROOT, ['git', 'init', '--bare', directory])
  await succeed(ROOT, [...git, 'add', '--all'])
  await succeed(ROOT, [...git, 'commit', '--no-verify', '--message=Snapshot'])
  return `git+${pathToFileURL(directory)}`
}

/** The version that the other tests run against. */
export function tested(name: string): string {
  return `${name}@${JSON.parse(readFileSync(join(ROOT, 'node_modules', name, 'package.json'), 'utf8')).version}`
}
