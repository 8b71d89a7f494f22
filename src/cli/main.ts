#!/usr/bin/env node
import { run } from './run.js'

// A reader that has left, such as `head`, ends `tail`; it must not change another command's exit code.
const stopped = new AbortController()
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code !== 'EPIPE') throw error
  stopped.abort()
})

process.exitCode = await run(process.argv.slice(2), {
  env: process.env,
  stdout: (text) => process.stdout.write(text),
  stderr: (text) => process.stderr.write(text),
  signal: stopped.signal,
})
