import type { Driver } from '../../store/redis/clients/driver.js'
import type { Address } from '../address.js'

/** The command's own client, from whichever library is installed. */
export interface Client {
  readonly driver: Driver
  connect(): Promise<unknown>
  /** A way to each primary. */
  primaries(): Promise<Driver[]>
  /** It does not wait for a Redis that hangs. */
  close(): void
}

export interface Setup {
  readonly address: Address
  /** How long to wait before connecting again, or null to give up. */
  retry(): number | null
  /** Hears why a connection failed, which `connect` often does not say. */
  onFault(error: unknown): void
}
