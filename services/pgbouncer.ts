import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { chmodSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { delimiter, join } from 'node:path'
import { ready, unprivilegedUser } from './postgres.js'
import { freePort } from './redis.js'

/** A real, throw-away PgBouncer on loopback, in front of the PostgreSQL at `url`. */
export async function startPgBouncer(
  url: string,
  mode: 'session' | 'transaction',
): Promise<{ url: string; stop(): Promise<void> }> {
  const address = new URL(url)
  const port = await freePort()
  const directory = mkdtempSync(join(tmpdir(), 'freshloader-pgbouncer-'))
  const file = join(directory, 'pgbouncer.ini')
  const settings = [
    '[databases]',
    `* = host=${address.hostname} port=${address.port} user=${address.username}`,
    '[pgbouncer]',
    'listen_addr = 127.0.0.1',
    `listen_port = ${port}`,
    'unix_socket_dir =',
    'auth_type = any',
    `pool_mode = ${mode}`,
  ]
  writeFileSync(file, settings.join('\n'))
  chmodSync(directory, 0o755)
  // Debian puts it outside an ordinary user's PATH.
  const env = { PATH: `${process.env.PATH}${delimiter}/usr/sbin` }
  const child = spawn('pgbouncer', [file], {
    ...unprivilegedUser(),
    env,
    stdio: ['ignore', 'ignore', 'pipe'],
  })
  await ready(child, 'process up').finally(() => rmSync(directory, { recursive: true }))
  address.port = String(port)
  return {
    url: address.href,
    async stop() {
      if (child.kill('SIGKILL')) await once(child, 'exit')
    },
  }
}
