import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'

const path = (relative: string): string => fileURLToPath(new URL(relative, import.meta.url))

export default defineConfig({
  resolve: {
    alias: [
      { find: /^freshloader$/, replacement: path('src/index.ts') },
      { find: /^freshloader\/(.+)$/, replacement: path('src/entries/$1.ts') },
      // Otherwise the tests load the ES build of graphql while Apollo loads the CommonJS one.
      { find: /^graphql$/, replacement: 'graphql/index.js' },
    ],
  },
  test: { include: ['test/**/*.test.ts'], testTimeout: 60_000, hookTimeout: 60_000, maxWorkers: 2 },
})
