import { concat, toBase64Url, u64 } from '../../base/bytes.ts'
import { decode } from '../../base/codec.ts'
import { ensure } from '../../base/errors.ts'
import { encodedLength } from '../../coding/geometry.ts'
import { blobIdOf } from '../../coding/metadata.ts'
import { HASH_BYTES } from '../../crypto/hash.ts'
import {
  type BlobRecord,
  CertifyBlobs,
  RegisterBlob,
  type Registration,
} from '../../generated/blobs-state.ts'
import { Endorsements } from '../../generated/consensus.ts'
import type { CallContext, CallType } from '../../ledger/module.ts'
import { committeeOf, currentEpoch, ensureEpoch } from '../../ledger/rules/committee.ts'
import { chargeStorage, ensureEndEpoch } from '../../ledger/rules/payments.ts'
import { segmentBytes } from '../limits.ts'
import {
  blobs,
  holdings,
  ownedKey,
  registeredBlob,
  saveBlob,
  uploadWindows,
  withEndingMoved,
} from './records.ts'

export const ACKNOWLEDGEMENT = 'blob-stored'
const UPLOAD_EPOCHS = 2

/** What a member signs once all its pairs of these blobs are on disk. */
export function acknowledgement(epoch: number, shipment: readonly Registration[]): Uint8Array {
  return concat([u64(epoch), ...shipment.flatMap(({ registeredAt, blobId }) => [u64(registeredAt), blobId])])
}

/** Makes the sender's holding last until `endEpoch`, charging only for the epochs that it has not paid. */
export function holdUntil(context: CallContext, id: string, blob: BlobRecord, endEpoch: number): void {
  const { state, sender, genesis } = context
  ensureEndEpoch(state, endEpoch)
  const holding = holdings.live(state, ownedKey(sender, id)) ?? { endEpoch: 0, files: [], pinned: false }
  if (endEpoch <= holding.endEpoch) return
  chargeStorage(
    context,
    encodedLength({ shards: genesis.shards, size: blob.size }),
    holding.endEpoch,
    endEpoch,
  )
  holdings.set(state, ownedKey(sender, id), { ...holding, endEpoch })
  saveBlob(state, id, withEndingMoved(state, blob, holding.endEpoch, endEpoch))
}

/** Buys storage for a blob. The id is derived here, so nobody can register one with a false size. */
export const registerBlob: CallType<RegisterBlob> = {
  name: 'blobs.register/1',
  payload: RegisterBlob,
  apply({ root, size, endEpoch }, context) {
    const { state, genesis, height } = context
    const limit = segmentBytes(genesis.shards)
    ensure(root.length === HASH_BYTES, 'INVALID_INPUT', 'A blob root has 32 bytes')
    ensure(size <= limit, 'TOO_LARGE', `A blob has at most ${limit} bytes on this network`)
    const blobId = blobIdOf(size, root)
    const id = toBase64Url(blobId)
    const fresh = { size, registeredAt: height, endings: [], condemnedAt: 0 }
    const blob: BlobRecord = blobs.live(state, id) ? registeredBlob(state, blobId) : fresh
    holdUntil(context, id, blob, endEpoch)
    if (blob.certifiedEpoch === undefined)
      uploadWindows.set(state, id, { value: currentEpoch(state).number + UPLOAD_EPOCHS })
  },
}

/** The point of availability. */
export const certifyBlobs: CallType<CertifyBlobs> = {
  name: 'blobs.certify/1',
  payload: CertifyBlobs,
  verify({ blobs: shipment, epoch, acknowledgements }, { state, verifier }) {
    for (const { blobId, registeredAt } of shipment) {
      ensure(blobId.length === HASH_BYTES, 'INVALID_INPUT', 'A blob id has 32 bytes')
      ensure(Number.isSafeInteger(registeredAt), 'INVALID_INPUT', 'The height is out of range')
    }
    const { all } = decode(Endorsements, acknowledgements, 'acknowledgements')
    const message = acknowledgement(epoch, shipment)
    const holds = committeeOf(state, epoch).haveEndorsed(verifier, ACKNOWLEDGEMENT, message, all)
    ensure(holds, 'UNAUTHORIZED', 'No quorum has acknowledged these blobs')
  },
  apply({ blobs: shipment, epoch }, { state }) {
    ensureEpoch(state, epoch)
    for (const { blobId, registeredAt } of shipment) {
      const blob = registeredBlob(state, blobId)
      ensure(
        blob.registeredAt === registeredAt,
        'NOT_FOUND',
        'The blob was deleted after it was acknowledged',
      )
      uploadWindows.delete(state, toBase64Url(blobId))
      saveBlob(state, toBase64Url(blobId), { ...blob, certifiedEpoch: blob.certifiedEpoch ?? epoch })
    }
  },
}
