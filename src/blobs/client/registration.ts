import { type BlobMetadata, blobIdOf, pairTree } from '../../coding/metadata.ts'
import type { Registration } from '../../generated/blobs-state.ts'
import type { Ledger } from '../../ledger/ledger.ts'
import { blobs, registeredBlob } from '../ledger/records.ts'
import { registerBlob } from '../ledger/storing.ts'
import type { Stage } from './shipment.ts'

/** Pays for whichever epochs this peer has not yet paid, and tells how far earlier writes have brought the blob. */
export async function register(
  ledger: Ledger,
  metadata: BlobMetadata,
  endEpoch: number,
  signal: AbortSignal,
): Promise<Registration & { stage: Stage }> {
  const { size } = metadata
  const { root } = pairTree(metadata)
  const blobId = blobIdOf(size, root)
  const uncertified = blobs.live(ledger.state, metadata.id) ? 'begun' : 'new'
  await ledger.submit(registerBlob, { root, size, endEpoch }, signal)
  const { registeredAt, certifiedEpoch } = registeredBlob(ledger.state, blobId)
  return { blobId, registeredAt, stage: certifiedEpoch === undefined ? uncertified : 'certified' }
}
