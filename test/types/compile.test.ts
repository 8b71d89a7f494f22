// The other files here are never run. They pass if they compile.
import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { compile, problemsIn, ROOT } from '../../scripts/compiler.js'

const directory = join(ROOT, 'test/types')
const files = readdirSync(directory).filter((file) => file.endsWith('.ts') && !file.endsWith('.test.ts'))
const program = compile(files.map((file) => join(directory, file)))

test.each(files)('%s compiles', (file) => {
  const problems = problemsIn(program, join(directory, file))
  expect(problems.map(({ line, message }) => `${file}:${line + 1}: ${message}`)).toEqual([])
})
