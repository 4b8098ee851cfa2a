import { KiB } from '../../base/bytes.ts'
import { RawBytes } from '../../base/codec.ts'
import { ensure } from '../../base/errors.ts'
import { HASH_BYTES } from '../../crypto/hash.ts'
import { ArchiveRecord } from '../../generated/archive-state.ts'
import type { CallType } from '../../ledger/module.ts'
import { chargeStorage, ensureEndEpoch } from '../../ledger/rules/payments.ts'
import { archiveKey, archives, liveArchive } from './records.ts'

export const MAX_RECORD_BYTES = 5 * KiB

/** Also extends. A record's room on the ledger is paid for like any other storage. */
export const publishArchive: CallType<ArchiveRecord> = {
  name: 'archive.publish/1',
  payload: ArchiveRecord,
  apply(record, context) {
    const { state, sender } = context
    ensure(record.handle.length === HASH_BYTES, 'INVALID_INPUT', "An archive's handle has 32 bytes")
    const fits = record.root.length + record.ownersKey.length <= MAX_RECORD_BYTES
    ensure(fits, 'TOO_LARGE', `An archive's record has at most ${MAX_RECORD_BYTES} bytes`)
    ensureEndEpoch(state, record.endEpoch)
    const key = archiveKey(sender, record.handle)
    const paidUntil = archives.live(state, key)?.endEpoch ?? 0
    chargeStorage(context, MAX_RECORD_BYTES, paidUntil, record.endEpoch)
    archives.set(state, key, { ...record, endEpoch: Math.max(paidUntil, record.endEpoch) })
  },
}

export const deleteArchive: CallType<Uint8Array> = {
  name: 'archive.delete/1',
  payload: RawBytes,
  apply(handle, { state, sender }) {
    liveArchive(state, archiveKey(sender, handle))
    archives.delete(state, archiveKey(sender, handle))
  },
}
