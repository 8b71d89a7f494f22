import { execFileSync } from 'node:child_process'
import { existsSync, readFileSync } from 'node:fs'
import { arch, availableParallelism, cpus, totalmem, type } from 'node:os'
import { join } from 'node:path'
import { findBinaries } from '../../services/postgres.js'
import type { Result } from '../harness/case.js'

const PACKAGES = [
  'graphql',
  '@apollo/server',
  'ioredis',
  'redis',
  'dataloader',
  'lru-cache',
  'layered-loader',
  'bentocache',
  'async-cache-dedupe',
  'graphql-yoga',
  '@apollo/server-plugin-response-cache',
  '@envelop/response-cache',
]

function versionAt(...folders: string[]): string {
  const manifest = folders
    .map((folder) => new URL(`${folder}/package.json`, import.meta.url))
    .find(existsSync)
  return manifest ? JSON.parse(readFileSync(manifest, 'utf8')).version : 'not installed'
}

export function machine(): Result {
  const redis = /v=(\S+)/.exec(execFileSync('redis-server', ['--version'], { encoding: 'utf8' }))?.[1]
  const postgres = /\d[\d.]+/.exec(
    execFileSync(join(findBinaries(), 'postgres'), ['--version'], { encoding: 'utf8' }),
  )?.[0]
  const packages = PACKAGES.map(
    (name) => `${name} ${versionAt(`../node_modules/${name}`, `../../node_modules/${name}`)}`,
  )
  const memory = `${Math.round(totalmem() / 2 ** 30)} GiB`
  const rows = [
    ['Hardware', `${cpus()[0]?.model}, ${availableParallelism()} cores, ${memory}, ${type()} ${arch()}`],
    [
      'Runtime',
      `Node ${process.versions.node} with NODE_ENV=${process.env.NODE_ENV}, Redis ${redis} and PostgreSQL ${postgres} on loopback`,
    ],
    ['Packages', [`freshloader ${versionAt('../..')} as built`, ...packages].join(', ')],
  ]
  return {
    tables: [{ head: ['Part', 'Used'], rows }],
    notes: ['layered-loader is held at 14.2, which runs on Node 20; version 16 needs Node 22.'],
  }
}
