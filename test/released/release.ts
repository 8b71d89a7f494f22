import { execFile } from 'node:child_process'
import { mkdtempSync, rmSync, symlinkSync } from 'node:fs'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { afterAll, beforeAll } from 'vitest'
import { ROOT } from '../../scripts/compiler.js'

/** It knows nothing of permits, derived loaders or well-known classes. */
export const FIRST_RELEASE = 'd3c09b6'
export const SECOND_RELEASE = '1328566'
export const RELEASES = [FIRST_RELEASE, SECOND_RELEASE]

const run = promisify(execFile)

/** Builds a released commit from this repository's history, with today's dependencies. */
async function buildRelease(commit: string) {
  const directory = mkdtempSync(join(tmpdir(), 'freshloader-release-'))
  const archive = join(directory, 'source.tar')
  await run('git', ['archive', '--output', archive, commit], { cwd: ROOT }).catch((cause) => {
    throw new Error(`This test needs commit ${commit}. In a shallow clone, run git fetch --unshallow.`, {
      cause,
    })
  })
  await run('tar', ['-xf', archive], { cwd: directory })
  symlinkSync(join(ROOT, 'node_modules'), join(directory, 'node_modules'))
  await run(join(ROOT, 'node_modules/.bin/tsdown'), ['--no-dts'], { cwd: directory })
  return {
    directory,
    /** One of its import paths, such as `freshloader/redis`. */
    load: createRequire(join(directory, 'package.json')),
    command: (...args: string[]) => run(process.execPath, [join(directory, 'dist/cli.js'), ...args]),
    remove: () => rmSync(directory, { recursive: true, force: true }),
  }
}

/** Builds it for the tests of the enclosing file or `describe`. */
export function useRelease(commit: string) {
  let release: Awaited<ReturnType<typeof buildRelease>>
  beforeAll(async () => {
    release = await buildRelease(commit)
  })
  afterAll(() => release?.remove())
  return () => release
}
