import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { vi } from 'vitest'

// On a busy machine, PGlite alone can take most of a minute to start.
vi.setConfig({ testTimeout: 180_000, hookTimeout: 180_000 })

const root = fileURLToPath(new URL('../..', import.meta.url))
const running = new Set<(signal: NodeJS.Signals) => Promise<unknown>>()

/** Runs the example as `npm start` does, and resolves once it has printed its request to paste. */
export async function startExample(env: Record<string, string> = {}) {
  const child = spawn(process.execPath, ['--import', 'tsx', 'example-server/main.ts'], {
    cwd: root,
    env: { ...process.env, PORT: '0', DATABASE_URL: '', REDIS_URL: '', ...env },
    stdio: ['ignore', 'pipe', 'pipe'],
  })
  const closed = once(child, 'close')
  const output = { stdout: '', stderr: '' }
  const stop = async (signal: NodeJS.Signals = 'SIGTERM') => {
    child.kill(signal)
    const [code] = await closed
    return code
  }
  running.add(stop)

  child.stderr.on('data', (data) => {
    output.stderr += data
  })
  const url = await new Promise<string>((resolve, reject) => {
    child.stdout.on('data', (data) => {
      output.stdout += data
      const printed = /curl (\S+) .*\n/.exec(output.stdout)?.[1]
      if (printed) resolve(printed)
    })
    closed.then(([code]) => reject(new Error(`The example exited with ${code}:\n${output.stderr}`)), reject)
  })
  return { url, output, stop }
}

export type Example = Awaited<ReturnType<typeof startExample>>

export async function killExamples() {
  await Promise.all([...running].map((stop) => stop('SIGKILL')))
  running.clear()
}
