import { dateOf, endsSoon } from '../../ledger/expiry.ts'
import type { Ledger } from '../../ledger/ledger.ts'

/** With the time at which its end epoch is due to begin, in ISO 8601. */
export type Dated<T> = T & { expiresAt: string; expired: boolean; expiresSoon: boolean }

export function dated<T extends { endEpoch: number }>(ledger: Ledger, lease: T): Dated<T> {
  return {
    ...lease,
    expiresAt: dateOf(ledger, lease.endEpoch).toISOString(),
    expired: lease.endEpoch <= ledger.epoch.number,
    expiresSoon: endsSoon(ledger, lease.endEpoch),
  }
}
