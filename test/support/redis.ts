import { type ChildProcess, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { type AddressInfo, createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { Redis, type RedisOptions } from 'ioredis'

export async function freePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const { port } = server.address() as AddressInfo
  await new Promise((resolve) => server.close(resolve))
  return port
}

/** A real `redis-server` on loopback, with a directory of its own. */
export class RedisServer {
  readonly directory = mkdtempSync(join(tmpdir(), 'freshloader-redis-'))
  private process: ChildProcess | undefined
  private readonly clients: Redis[] = []

  constructor(
    readonly port: number,
    private readonly args: readonly string[] = [],
  ) {}

  get url(): string {
    return `redis://127.0.0.1:${this.port}`
  }

  /** Also restarts it after `kill`, on the same port and files. */
  async start(): Promise<this> {
    const defaults = ['--port', `${this.port}`, '--bind', '127.0.0.1', '--save', '', '--dir', this.directory]
    const child = spawn('redis-server', [...defaults, ...this.args], { stdio: ['ignore', 'pipe', 'inherit'] })
    this.process = child
    let output = ''
    await new Promise<void>((resolve, reject) => {
      child.on('error', (cause) =>
        reject(new Error('Run scripts/install-services.sh for redis-server.', { cause })),
      )
      child.on('exit', () => reject(new Error(`redis-server exited:\n${output}`)))
      child.stdout?.on('data', (data) => {
        if (output.includes('Ready to accept connections')) return
        output += data
        if (output.includes('Ready to accept connections')) resolve()
      })
    })
    return this
  }

  /** A client that `stop` disconnects. */
  client(options: RedisOptions = {}): Redis {
    const client = new Redis({ host: '127.0.0.1', port: this.port, ...options })
    client.on('error', () => {})
    this.clients.push(client)
    return client
  }

  /** The server keeps its connections open and answers nothing. */
  hang(): void {
    this.process?.kill('SIGSTOP')
  }

  resume(): void {
    this.process?.kill('SIGCONT')
  }

  async kill(): Promise<void> {
    const child = this.process
    this.process = undefined
    if (!child?.pid || child.exitCode !== null || child.signalCode !== null) return
    child.kill('SIGKILL')
    await once(child, 'exit')
  }

  async stop(): Promise<void> {
    for (const client of this.clients) client.disconnect()
    await this.kill()
    rmSync(this.directory, { recursive: true, force: true })
  }
}

export async function startRedis(...args: string[]): Promise<RedisServer> {
  return new RedisServer(await freePort(), args).start()
}
