import { encodedLength } from '../../coding/geometry.ts'
import { type BlobMetadata, blobIdOf, pairTree } from '../../coding/metadata.ts'
import type { Registration } from '../../generated/blobs-state.ts'
import type { Ledger } from '../../ledger/ledger.ts'
import type { Payment, Purchase } from '../../upload/parts.ts'
import { blobs, isKept, registeredBlob } from '../ledger/records.ts'
import { registerBlob } from '../ledger/storing.ts'
import type { Stage } from './shipment.ts'

/** Pays for the blob, and tells how far earlier writes have brought it. */
export async function register(
  ledger: Ledger,
  metadata: BlobMetadata,
  pay: Payment,
  signal: AbortSignal,
): Promise<Registration & { stage: Stage }> {
  const { id, size } = metadata
  const root = Uint8Array.from(pairTree(metadata).root)
  const blobId = blobIdOf(size, root)
  const uncertified = blobs.live(ledger.state, id) ? 'begun' : 'new'
  await pay(purchaseOf(ledger, id, root, size), signal)
  const { registeredAt, certifiedEpoch } = registeredBlob(ledger.state, blobId)
  return { blobId, registeredAt, stage: certifiedEpoch === undefined ? uncertified : 'certified' }
}

function purchaseOf(ledger: Ledger, key: string, root: Uint8Array, size: number): Purchase {
  return {
    key,
    size,
    storedBytes: encodedLength({ shards: ledger.genesis.shards, size }),
    isHeld: isKept(ledger.state, blobs.get(ledger.state, key)),
    buy: (endEpoch, signal) => ledger.submit(registerBlob, { root, size, endEpoch }, signal),
  }
}
