import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'

const path = (relative: string): string => fileURLToPath(new URL(relative, import.meta.url))

// The install checks need the npm registry and take minutes, so they are a mode of their own.
const INSTALL = 'test/install/**/*.test.ts'
// What the quick tests leave out: long runs, faults, large data, builds, and most of what starts further processes.
const SLOW = [
  'test/{chaos,cli,docs,example,faults,growth,model,postgres,released,types}/**',
  'test/store/{clients,round-trips}.test.ts',
]

export default defineConfig(({ mode }) => ({
  resolve: {
    alias: [
      { find: /^freshloader$/, replacement: path('src/index.ts') },
      { find: /^freshloader\/(.+)$/, replacement: path('src/exports/$1.ts') },
      // Otherwise the tests load the ES build of graphql while Apollo loads the CommonJS one.
      { find: /^graphql$/, replacement: 'graphql/index.js' },
    ],
  },
  test: {
    ...(mode === 'install'
      ? { include: [INSTALL] }
      : { include: ['test/**/*.test.ts'], exclude: [INSTALL, ...(mode === 'quick' ? SLOW : [])] }),
    testTimeout: mode === 'install' ? 300_000 : 60_000,
    hookTimeout: 60_000,
    // Each install test packs the checkout, which rebuilds dist.
    maxWorkers: mode === 'install' ? 1 : 2,
  },
}))
