import DataLoader from 'dataloader'
import { Redis, type RedisOptions } from 'ioredis'

/** Nothing expires during a run. */
export const TTL_MS = 60 * 60_000
/** freshloader's default, which every peer gets too. */
export const MAX_ENTRIES = 100_000

/** Returns one value for each ID, in order. */
export type Source = (ids: readonly string[]) => Promise<unknown[]>

export interface Setup {
  /** The port of a Redis server on loopback. */
  readonly port: number
  readonly sources: Readonly<Record<string, Source>>
  /** `false` leaves Redis as the only level. */
  readonly memory: boolean
  /** No other server fills Redis, so memory is never filled from it. */
  readonly alone?: boolean
  /** A deadline for Redis commands. It costs a timer for each, so only a probe sets it. */
  readonly commandTimeout?: number
}

/** One server's cache. */
export interface Stack<Reader = unknown> {
  /** The client through which it fills Redis. */
  readonly redis?: Redis
  /** One request's readers, by the name of the source. */
  request(): Record<string, Reader> | Promise<Record<string, Reader>>
  read(reader: Reader, id: string): unknown
  invalidate(name: string, ids: string[]): Promise<unknown>
  /** Empties the cache, after Redis has been flushed. */
  forget(): unknown
}

export type Contender = (setup: Setup) => Promise<Stack>

export async function connect(
  { port, commandTimeout }: Pick<Setup, 'port' | 'commandTimeout'>,
  options?: RedisOptions,
): Promise<Redis> {
  const client = new Redis({ host: '127.0.0.1', port, commandTimeout, lazyConnect: true, ...options })
  client.on('error', () => {})
  await client.connect()
  return client
}

export function mapValues<From, To>(
  record: Readonly<Record<string, From>>,
  convert: (value: From, name: string) => To,
): Record<string, To> {
  const converted: Record<string, To> = {}
  for (const name in record) converted[name] = convert(record[name] as From, name)
  return converted
}

/** For caches that miss one key at a time: merges the misses of a tick, across requests, into one fetch. */
export function batched(source: Source): (id: string) => Promise<unknown> {
  const loader = new DataLoader(source, { cache: false })
  return (id) => loader.load(id)
}

/** A reader that is a function, shared by all requests. */
export type Read = (id: string) => unknown

export const call = (reader: Read, id: string): unknown => reader(id)

export const load = (loader: DataLoader<string, unknown>, id: string): unknown => loader.load(id)
