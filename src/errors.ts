import { isNativeError } from 'node:util/types'

/** What went wrong, as a stable name. `docs/troubleshooting.md` gives the cause and the fix of each. */
export type ErrorCode =
  | 'INVALID_OPTION'
  | 'UNKNOWN_LOADER'
  | 'INVALID_ID'
  | 'INVALID_ARGS'
  | 'INVALID_SCOPE'
  | 'INVALID_TARGET'
  | 'INVALID_RESULT'
  | 'INVALID_VALUE'
  | 'UNREGISTERED_CLASS'
  | 'LIMIT_EXCEEDED'
  | 'FETCH_TIMEOUT'
  | 'FETCH_FAILED'
  | 'CALLBACK_FAILED'
  | 'STORE_FAILED'
  | 'CHECK_FAILED'
  | 'CORRUPT_ENTRY'
  | 'CORRUPT_LOG'
  | 'UNDELIVERED'
  | 'OLD_WRITER'
  | 'STREAM_FAILED'
  | 'STALE_ENTRY'
  | 'CLOSED'

/** Every error that freshloader itself throws or reports. The message holds no ID, argument or cached value. */
export class FreshloaderError extends Error {
  override readonly name = 'FreshloaderError'
  readonly code: ErrorCode
  /** The loader concerned, when there is one. */
  readonly loader: string | undefined

  constructor(code: ErrorCode, message: string, details: { loader?: string; cause?: unknown } = {}) {
    const { loader, cause } = details
    super(loader === undefined ? message : `Loader ${quote(loader)}: ${message}`, cause ? { cause } : {})
    this.code = code
    this.loader = loader
  }
}

/** Makes users' text safe to put in a one-line message. */
export function quote(text: string): string {
  return JSON.stringify(text.length > 80 ? `${text.slice(0, 80)}…` : text)
}

/** Says what kind of thing arrived without showing its content. */
export function kindOf(value: unknown): string {
  if (value === null || value === undefined) return String(value)
  if (Array.isArray(value)) return 'an array'
  if (typeof value === 'number' && !Number.isFinite(value)) return String(value)
  if (typeof value !== 'object') return `a ${typeof value}`
  const name = classNameOf(value)
  return name !== '' && name !== 'Object' ? `an instance of ${quote(name)}` : 'an object'
}

/** Empty when there is none. A client can send a `constructor` property, but cannot make it a function. */
export function classNameOf(value: object): string {
  const type: unknown = Object.getPrototypeOf(value)?.constructor
  return typeof type === 'function' && typeof type.name === 'string' ? type.name : ''
}

/** Also true of errors from another realm, such as a test runner's sandbox. */
export function isError(value: unknown): value is Error {
  return value instanceof Error || isNativeError(value)
}

export function messageOf(thrown: unknown): string {
  return isError(thrown) ? thrown.message : `${kindOf(thrown)} was thrown`
}

export function closedError(loader?: string): FreshloaderError {
  return new FreshloaderError('CLOSED', 'The cache is closed. Call close() last, or create a new cache.', {
    loader,
  })
}

/** Stands in for the value of an ID that could not be read. */
export class Failure {
  constructor(
    readonly reason: unknown,
    /**
     * What failed: one ID, a whole fetch, or the request that asked for too many. As in DataLoader, a request
     * remembers the error of one ID, but tries again after any other.
     */
    readonly of: 'id' | 'batch' | 'request',
    /** What a derived loader had read when it failed. A newer input might not have failed it. */
    readonly inputs?: { readonly dependencies: readonly string[]; readonly asOf: number },
  ) {}
}
