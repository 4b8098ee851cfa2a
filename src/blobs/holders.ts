import { equalBytes } from '../base/bytes.ts'
import { range } from '../base/lists.ts'
import { Phase } from '../generated/ledger-state.ts'
import type { Ledger } from '../ledger/ledger.ts'
import type { BlobRef } from './metadata.ts'
import { certifiedBlob } from './ledger/records.ts'

export interface Holder {
  peer: Uint8Array
  shard: number
}

export interface KeptBlob extends BlobRef {
  certifiedEpoch: number
}

/** Throws the reason if the ledger does not list the blob as one to keep. */
export function keptBlob(ledger: Ledger, blobId: Uint8Array): KeptBlob {
  const { size, certifiedEpoch } = certifiedBlob(ledger.state, blobId)
  return { blobId, size, certifiedEpoch, shards: ledger.genesis.shards }
}

/**
 * Whom to ask for a blob, in the order of `shards`. During a handover a blob from an earlier epoch is
 * read from the old committee. The other committee's holders of moved shards follow, as a last resort.
 */
export function holdersOf(ledger: Ledger, blob: KeptBlob, shards = range(blob.shards)): Holder[] {
  const { committee, previousCommittee, epoch } = ledger
  const [first, second] =
    epoch.phase === Phase.HANDOVER ? [previousCommittee, committee] : [committee, previousCommittee]
  if (blob.certifiedEpoch === epoch.number)
    return shards.map((shard) => ({ shard, peer: committee.holderOf(shard) }))
  const moved = shards.filter((shard) => !equalBytes(first.holderOf(shard), second.holderOf(shard)))
  return [
    ...shards.map((shard) => ({ shard, peer: first.holderOf(shard) })),
    ...moved.map((shard) => ({ shard, peer: second.holderOf(shard) })),
  ]
}
