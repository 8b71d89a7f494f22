import { fork } from 'node:child_process'
import { once } from 'node:events'

/** The methods of an object that lives in a process of its own. */
export type Remote<Api> = {
  [Name in keyof Api]: Api[Name] extends (...args: infer Args) => infer Result
    ? (...args: Args) => Promise<Awaited<Result>>
    : never
}

export interface Worker<Api> {
  readonly api: Remote<Api>
  startProfile(): Promise<void>
  /** Writes the profile, and prints the functions that took the most time. */
  stopProfile(file: string): Promise<void>
  stop(): Promise<void>
}

export interface Call {
  readonly method: string
  readonly args: unknown[]
}

export type Reply = { readonly result: unknown } | { readonly error: string }

export interface WorkerModule {
  start(config: never): unknown
}

export type ConfigOf<Module extends WorkerModule> = Parameters<Module['start']>[0]
export type ApiOf<Module extends WorkerModule> = Awaited<ReturnType<Module['start']>>

/** Runs `start` of a file in workers/ in a new process, with its own JIT state and heap. One call at a time. */
export async function startWorker<Module extends WorkerModule>(
  file: string,
  config: ConfigOf<Module>,
): Promise<Worker<ApiOf<Module>>> {
  const child = fork(new URL('./worker-main.ts', import.meta.url), {
    execArgv: ['--expose-gc', '--import', new URL('./register.js', import.meta.url).href],
    serialization: 'advanced',
    // Standard output is kept for the report.
    stdio: ['ignore', 2, 2, 'ipc'],
  })
  const exited = once(child, 'exit')
  const receive = async (): Promise<unknown> => {
    const ended = exited.then(([code, signal]) => [{ error: `The process ended with ${code ?? signal}.` }])
    const [reply] = (await Promise.race([once(child, 'message'), ended])) as [Reply]
    if ('error' in reply) throw new Error(`workers/${file} with ${JSON.stringify(config)}:\n${reply.error}`)
    return reply.result
  }
  const call = (method: string, ...args: unknown[]): Promise<unknown> => {
    child.send({ method, args } satisfies Call, () => {})
    return receive()
  }
  const stop = async (): Promise<void> => {
    child.kill('SIGKILL')
    await exited
  }

  try {
    await receive()
    await call('$start', file, config)
  } catch (error) {
    await stop()
    throw error
  }
  return {
    api: new Proxy({} as Remote<ApiOf<Module>>, {
      // `await` looks for a `then`.
      get: (_, method: string) => (method === 'then' ? undefined : call.bind(null, method)),
    }),
    startProfile: async () => void (await call('$startProfile')),
    stopProfile: async (path) => void (await call('$stopProfile', path)),
    stop,
  }
}
