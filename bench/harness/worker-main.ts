import { createRequire } from 'node:module'
import { inspect } from 'node:util'
import { startProfile, stopProfile } from './profile.js'
import type { Call, Reply } from './worker.js'

const methods: Record<string, (...args: never[]) => unknown> = {
  async $start(file: string, config: unknown): Promise<void> {
    const module = await import(`../workers/${file}.js`)
    Object.assign(methods, await module.start(config))
    assertOneGraphql()
  },
  $startProfile: startProfile,
  $stopProfile: stopProfile,
}

function assertOneGraphql(): void {
  const loaded = Object.keys(createRequire(import.meta.url).cache)
  const copies = loaded.filter((path) => /node_modules.graphql.version\.js$/.test(path))
  if (copies.length > 1) throw new Error(`Expected one copy of graphql, but loaded ${copies.join(' and ')}.`)
}

const reply = (message: Reply): unknown => process.send?.(message)

process.on('message', async ({ method, args }: Call) => {
  try {
    reply({ result: await methods[method]?.(...(args as never[])) })
  } catch (error) {
    reply({ error: inspect(error) })
  }
})
process.on('disconnect', () => process.exit(1))
reply({ result: 'listening' })
