import type { Contender } from './contender.js'

interface Listing {
  readonly label: string
  /** Imports on demand, so that a process loads only its own contender. */
  import(): Promise<Contender>
}

export const CONTENDERS = {
  freshloader: {
    label: 'freshloader, `get`',
    import: async () => (await import('./freshloader.js')).freshloader('get'),
  },
  'freshloader-push': {
    label: 'freshloader, `get`, push',
    import: async () => (await import('./freshloader.js')).freshloader('get', { catchUp: 'push' }),
  },
  'freshloader-node-redis': {
    label: 'freshloader, `get`, node-redis',
    import: async () => (await import('./freshloader-node-redis.js')).onNodeRedis,
  },
  'freshloader-load-push': {
    label: 'freshloader, `load`, push',
    import: async () => (await import('./freshloader.js')).freshloader('load', { catchUp: 'push' }),
  },
  'freshloader-load': {
    label: 'freshloader, `load`',
    import: async () => (await import('./freshloader.js')).freshloader('load'),
  },
  dataloader: {
    label: 'DataLoader alone',
    import: async () => (await import('./dataloader.js')).dataloader,
  },
  'dataloader-lru': {
    label: 'DataLoader, lru-cache, MGET',
    import: async () => (await import('./dataloader-lru.js')).dataloaderLru,
  },
  'layered-loader': {
    label: 'layered-loader, short-circuit',
    import: async () => (await import('./layered-loader.js')).shortCircuit,
  },
  'layered-loader-get': {
    label: 'layered-loader, `get`',
    import: async () => (await import('./layered-loader.js')).plainGet,
  },
  bentocache: {
    label: 'bentocache',
    import: async () => (await import('./bentocache.js')).bentocache,
  },
  'async-cache-dedupe': {
    label: 'async-cache-dedupe, memory',
    import: async () => (await import('./async-cache-dedupe.js')).asyncCacheDedupe('memory'),
  },
  'async-cache-dedupe-redis': {
    label: 'async-cache-dedupe, Redis',
    import: async () => (await import('./async-cache-dedupe.js')).asyncCacheDedupe('redis'),
  },
} satisfies Record<string, Listing>

export type ContenderName = keyof typeof CONTENDERS

/** The floor is no cache: its resolvers read the table itself. */
export type Name = ContenderName | 'floor'

/** The peers that can run on several servers. */
export const SHARED_PEERS = [
  'dataloader-lru',
  'layered-loader',
  'layered-loader-get',
  'bentocache',
  'async-cache-dedupe-redis',
] as const

export const labelOf = (name: Name): string =>
  name === 'floor' ? 'Floor: a plain Map' : CONTENDERS[name].label

export const isOurs = (name: Name): boolean => name.startsWith('freshloader')
