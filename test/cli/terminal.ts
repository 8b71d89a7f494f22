import { run } from '../../src/cli/run.js'

/** Starts the command in this process, with only the given environment. */
export function start(args: string[], env = {}) {
  const stopped = new AbortController()
  const seen = { stdout: '', stderr: '' }
  const done = run(args, {
    env,
    signal: stopped.signal,
    stdout: (text) => (seen.stdout += text),
    stderr: (text) => (seen.stderr += text),
  }).then((code) => ({ code, ...seen }))
  const stop = () => {
    stopped.abort()
    return done
  }
  return { seen, done, stop }
}

export const freshloader = (args: string[], env = {}) => start(args, env).done

export const jsonLines = (text: string) =>
  text
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line))

export const PATIENTLY = { timeout: 30_000 }
