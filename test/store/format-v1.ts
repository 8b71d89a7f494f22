// Version 1 of the Redis format, as docs/redis-format.md specifies it. Frozen: add to it, but never change it.

export const NAMESPACE = 'my blog'
export const LOG = 'fl:{my%20blog}:log'
export const STATE = 'fl:{my%20blog}:state'
export const LOCK = { name: 'nightly job', key: 'fl:{my%20blog!nightly%20job}:lock' }

export const EPOCH = 'e0e0e0e0e0e0'
/** The hash also has `server`, and each stamp ends with it: the first 12 digits of the replication ID. */
export const STATE_FIELDS = { epoch: EPOCH, version: 'c1c1c1c1c1c1', 'loader:post': 'c1c1c1c1c1c1' }
export const RECORDS = [
  ['1767225600000-0', 'o', '-', 's', '*'],
  ['1767225600001-0', 'o', 'Zm9ybWF0LXYx', 's', 'post user:9'],
]

/** Fresh until the year 2200, stored at the start of 2020, not leased. */
export const TIMES = '4339c93860f8400043166c2307e900000000000000000000'

export class Money {
  cents = 0
}

/** The stamps of what entries depend on. */
export const DEPENDENCY_STAMPS = {
  'fl:{my%20blog:post:7}': 'd1d1d1d1d1d1',
  'fl:{my%20blog:#:on%20sale}': 'd2d2d2d2d2d2',
  'fl:{my%20blog:post}': 'd3d3d3d3d3d3',
  'fl:{my%20blog:#}': 'd4d4d4d4d4d4',
}

export interface FrozenEntry {
  loader: string
  id: unknown
  args?: object
  scope?: string
  subject: string
  variant: string
  generation?: string
  dependencies?: string
  /** Latin-1. */
  payload: string
  value: unknown
}

export const TOKEN = 'a1a1a1a1a1a1'
export const stampKey = (subject: string) => `fl:{my%20blog:${subject}}`
export const entryKey = ({ subject, variant }: FrozenEntry) => `${stampKey(subject)}:1:${variant}`

const user = (id: unknown, subject: string, payload: string, value: unknown): FrozenEntry => ({
  loader: 'user',
  id,
  subject,
  variant: '',
  payload,
  value,
})

export const ENTRIES: Record<string, FrozenEntry> = {
  'a row': user(1, 'user:1', 'json {"name":"Zo\xc3\xab"}', { name: 'Zoë' }),
  'a missing ID': user(2n, 'user:2', 'json null', null),
  'an ID that needs escaping': user('a b:{é€}@x.y-z_', 'user:a%20b%3a%7b%e9%u20ac%7d@x.y-z_', 'json 3', 3),
  'a composite ID': user(
    { org: 'x', n: 4 },
    'user:~%7b%22n%22%3a%224%22%2c%22org%22%3a%22x%22%7d',
    'json 4',
    4,
  ),
  'rich values': user(
    5,
    'user:5',
    'json [{"$":"Date","v":86400000},{"$":"BigInt","v":"-12"},{"$":"Undefined"},{"$":"Number","v":"NaN"},' +
      '{"$":"Number","v":"-0"},{"$":"Buffer","v":"AP8="},{"$":"Uint8Array","v":"AQ=="},{"$":"Map","v":["k",1]},' +
      '{"$":"Set","v":[1,2]},{"$":"Bare","v":{"a":1}},{"$":"Fields","v":["$",1]},' +
      '{"$":"String","v":"\\"\\\\ud800\\""},{"$":"Class","n":"Money","v":{"cents":5}}]',
    [
      new Date(86_400_000),
      -12n,
      undefined,
      NaN,
      -0,
      Buffer.from([0, 255]),
      new Uint8Array([1]),
      new Map([['k', 1]]),
      new Set([1, 2]),
      Object.assign(Object.create(null), { a: 1 }),
      { $: 1 },
      '\ud800',
      Object.assign(new Money(), { cents: 5 }),
    ],
  ),
  compression: user(6, 'user:6', 'json+deflate \x53\x4a\xa4\x03\x50\x02\x00', 'a'.repeat(100)),
  MessagePack: user(7, 'user:7', 'msgpack \x82\xa1n\xcd\x01\x00\xa2at\x82\xa1$\xa4Date\xa1v\x05', {
    n: 256,
    at: new Date(5),
  }),
  arguments: {
    ...user(1, 'user:1', 'json "variant"', 'variant'),
    args: {
      z: [1, '1', 1n, null, true],
      a: { at: new Date(5), bytes: Buffer.from([255]) },
      skipped: undefined,
    },
    variant: 'e6oa7G3pYGJnon50KVUpP8-00imMr6Lw',
  },
  'a version and a scope': {
    loader: 'tenant user',
    id: 1,
    scope: 'acme',
    subject: 'tenant%20user:1',
    variant: 'TxvoxbjCmQBF3j-i12xzCiKdjY2Zj6jr',
    payload: 'json "scoped"',
    value: 'scoped',
  },
  'a loader that was invalidated': {
    loader: 'post',
    id: 8,
    subject: 'post:8',
    variant: '',
    generation: 'c1c1c1c1c1c1',
    payload: 'json 8',
    value: 8,
  },
  dependencies: {
    loader: 'list',
    id: 1,
    subject: 'list:1',
    variant: '',
    dependencies: 'd1d1d1d1d1d1post:7 d2d2d2d2d2d2#:on%20sale d3d3d3d3d3d3post d4d4d4d4d4d4#',
    payload: 'json [7]',
    value: [7],
  },
}
