import { type ChildProcess, execFile, execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { delimiter, join } from 'node:path'
import { promisify } from 'node:util'
import { freePort } from './redis.js'

const DEBIAN_VERSIONS = '/usr/lib/postgresql'

export function findBinaries(): string {
  const versions = existsSync(DEBIAN_VERSIONS) ? readdirSync(DEBIAN_VERSIONS) : []
  const found = [
    ...(process.env.PATH ?? '').split(delimiter),
    ...versions.sort((a, b) => Number(b) - Number(a)).map((version) => join(DEBIAN_VERSIONS, version, 'bin')),
  ].find((directory) => ['initdb', 'postgres'].every((name) => existsSync(join(directory, name))))
  if (!found) throw new Error('No initdb and postgres were found. Run scripts/install-services.sh.')
  return found
}

/** PostgreSQL refuses to run as root. */
export function unprivilegedUser(): { uid: number; gid: number } | undefined {
  if (process.getuid?.() !== 0) return undefined
  const id = (flag: string): number => Number(execFileSync('id', [flag, 'nobody'], { encoding: 'utf8' }))
  return { uid: id('-u'), gid: id('-g') }
}

/** Resolves once the server has written `sign` to its standard error. */
export function ready(child: ChildProcess, sign: string): Promise<void> {
  let output = ''
  const isReady = (): boolean => output.includes(sign)
  return new Promise((resolve, reject) => {
    child.on('error', reject)
    child.on('close', () => reject(new Error(`${child.spawnfile} exited:\n${output}`)))
    child.stderr?.on('data', (data) => {
      if (isReady()) return
      output += data
      if (isReady()) resolve()
    })
  })
}

export interface Postgres {
  readonly url: string
  /** The folder of its files. */
  readonly directory: string
  /** Shuts it down, calls `meanwhile`, and starts it on the same port. After a `crash` it has to recover. */
  restart(how: 'clean' | 'crash', meanwhile?: () => unknown): Promise<void>
  /** Ends it and removes its files. */
  stop(): Promise<void>
}

/** A real, throw-away PostgreSQL on loopback. Each setting is written as `wal_level=logical`. */
export async function startPostgres(...more: string[]): Promise<Postgres> {
  const binaries = findBinaries()
  const user = unprivilegedUser()
  const directory = mkdtempSync(join(tmpdir(), 'freshloader-postgres-'))
  const options = { ...user, cwd: tmpdir(), env: { ...process.env, LC_ALL: 'C' } }
  const port = await freePort()
  const settings = [
    `port=${port}`,
    'listen_addresses=127.0.0.1',
    'unix_socket_directories=',
    'fsync=off',
    ...more,
  ]
  let child: ChildProcess | undefined

  function run(): Promise<void> {
    const args = ['-D', directory, ...settings.flatMap((setting) => ['-c', setting])]
    child = spawn(join(binaries, 'postgres'), args, { ...options, stdio: ['ignore', 'ignore', 'pipe'] })
    return ready(child, 'ready to accept')
  }

  async function end(how: 'clean' | 'crash'): Promise<void> {
    if (!child?.pid || child.exitCode !== null || child.signalCode !== null) return
    // SIGQUIT is an immediate shutdown: unlike SIGKILL, it also ends the backends and frees shared memory.
    child.kill(how === 'clean' ? 'SIGINT' : 'SIGQUIT')
    await once(child, 'exit')
  }

  async function stop(): Promise<void> {
    await end('crash')
    rmSync(directory, { recursive: true, force: true })
  }

  try {
    if (user) chownSync(directory, user.uid, user.gid)
    const init = ['--username=postgres', '--auth=trust', '--encoding=UTF8', '--locale=C', '--no-sync']
    await promisify(execFile)(join(binaries, 'initdb'), ['-D', directory, ...init], options)
    await run()
  } catch (error) {
    await stop()
    throw error
  }
  return {
    url: `postgres://postgres@127.0.0.1:${port}/postgres`,
    directory,
    stop,
    async restart(how, meanwhile) {
      await end(how)
      await meanwhile?.()
      await run()
    },
  }
}
