import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'

const path = (relative: string): string => fileURLToPath(new URL(relative, import.meta.url))

const ALL = 'test/**/*.test.ts'
const SLOW = 'test/**/*.slow.test.ts'
// The install checks need the npm registry and take minutes, so they run only in their own mode.
const INSTALL = 'test/install/**/*.test.ts'

/** The files of each `--mode`. Without one, the quick and the slow tests both run. */
const SUITES: Record<string, { include: string[]; exclude?: string[] }> = {
  quick: { include: [ALL], exclude: [SLOW, INSTALL] },
  slow: { include: [SLOW], exclude: [INSTALL] },
  install: { include: [INSTALL] },
}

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
    ...(SUITES[mode] ?? { include: [ALL], exclude: [INSTALL] }),
    testTimeout: mode === 'install' ? 300_000 : 60_000,
    hookTimeout: 60_000,
    // Each install test packs the checkout, which rebuilds dist.
    maxWorkers: mode === 'install' ? 1 : 2,
  },
}))
