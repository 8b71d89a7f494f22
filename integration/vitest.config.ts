import { createRequire } from 'node:module'
import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'
import project from '../vitest.config.js'

const installed = createRequire(import.meta.url).resolve
const root = fileURLToPath(new URL('.', import.meta.url))

const PORTABLE = ['graphql-ws', 'graphql-sse', 'graphql-http', 'yoga', 'other']

/** The other versions that the contract test runs on. `swap` gives the names under which package.json installs them. */
const VERSIONS = {
  'graphql 15, Yoga 5': { graphql: 15, only: PORTABLE, swap: { graphql: 'graphql15' } },
  'graphql 17, Yoga 6': {
    graphql: 17,
    only: [...PORTABLE, 'pothos'],
    swap: { graphql: 'graphql17', 'graphql-yoga': 'yoga6' },
  },
  'Apollo Server 4': { graphql: 16, only: ['apollo'], swap: { '@apollo/server': 'apollo4' } },
}

// Node resolves the imports of a package that Vite leaves alone, and would give it graphql 16.
const USERS_OF_GRAPHQL =
  /node_modules\/(graphql-(ws|sse|http|yoga)|yoga6|@graphql-tools|@graphql-yoga|@envelop|@pothos)\//

// The tests import the source, as the project's own tests do.
export default defineConfig((env) => {
  const { resolve, test } = project(env)
  const define = (name, settings, { graphql, ...swap } = {}) => ({
    root,
    resolve: {
      alias: [
        // One copy of graphql for the source and for the packages here.
        { find: /^graphql$/, replacement: installed(graphql ?? 'graphql') },
        ...Object.entries(swap).map(([find, replacement]) => ({ find, replacement })),
        ...resolve.alias,
      ],
    },
    test: { ...test, name, exclude: ['**/node_modules'], ...settings },
  })
  const projects = [
    define('data', { include: ['data/**/*.test.ts'], globalSetup: 'data/prisma/generate.ts' }),
    define('stacks', { include: ['stacks/*.test.ts'], provide: { versions: { graphql: 16 } } }),
    ...Object.entries(VERSIONS).map(([name, versions]) =>
      define(
        name,
        {
          include: [
            'stacks/contract.test.ts',
            ...(versions.only.includes('apollo') ? ['stacks/apollo.test.ts'] : []),
          ],
          provide: { versions },
          server: { deps: { inline: [USERS_OF_GRAPHQL] } },
        },
        versions.swap,
      ),
    ),
  ]
  return { test: { maxWorkers: test.maxWorkers, silent: 'passed-only', projects } }
})
