import { toHex } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { ArchiveRecord, Lease } from '../../generated/archive-state.ts'
import { ExpiringTable } from '../../ledger/expiring.ts'
import type { State } from '../../ledger/state.ts'

/** By the lease's id, in hex. */
export const leases = new ExpiringTable('archive.lease', Lease, ({ endEpoch }) => endEpoch)
/** By `archiveKey`. */
export const archives = new ExpiringTable('archive.record', ArchiveRecord, ({ endEpoch }) => endEpoch)

/** So much of the owner's key is in an id. It keeps others from taking the record's place. */
export const OWNER_BYTES = 16

export function ownerPrefix(owner: Uint8Array): string {
  return `${toHex(owner.subarray(0, OWNER_BYTES))}/`
}

export function archiveKey(owner: Uint8Array, handle: Uint8Array): string {
  return ownerPrefix(owner) + toHex(handle)
}

export function liveLease(state: State, id: Uint8Array): Lease {
  const lease = leases.live(state, toHex(id))
  ensure(
    lease !== undefined,
    'NOT_FOUND',
    "A stripe's lease has ended or was never bought; store the file again",
  )
  return lease
}

export function liveArchive(state: State, key: string): ArchiveRecord {
  const record = archives.get(state, key)
  ensure(
    record !== undefined,
    'NOT_FOUND',
    'No archive has this id: it was deleted, or never stored on this network',
  )
  ensure(archives.isLive(state, record), 'EXPIRED', `The archive expired when epoch ${record.endEpoch} began`)
  return record
}
