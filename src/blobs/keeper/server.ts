import { toBitmap } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import {
  type KeptMetadata,
  type ShardRequest,
  SliverAxis,
  type SliverResponse,
} from '../../generated/blobs.ts'
import { registeredBlob } from '../ledger/records.ts'
import { listHeld, readMetadata, readSliver, storePairs } from '../protocol.ts'
import type { KeeperParts } from './parts.ts'
import { receiveShipment } from './receiving.ts'

/** Serves writers and readers. */
export async function serveSlivers(parts: KeeperParts): Promise<void> {
  const { network } = parts
  await network.serve(storePairs, (request, exchange) => receiveShipment(parts, request, exchange))
  await network.serve(readSliver, (request) => read(parts, request))
  await network.serve(readMetadata, (request) => metadataFor(parts, request))
  await network.serve(listHeld, async ({ all }, { signal }) => {
    const bitmaps: Uint8Array[] = []
    for (const blobId of all) bitmaps.push(await heldShards(parts, blobId, signal))
    return { bitmaps }
  })
}

async function read(parts: KeeperParts, request: ShardRequest): Promise<SliverResponse> {
  const { ledger, slivers, embargo } = parts
  const { blobId, shard, axis } = request
  const allowed = axis === SliverAxis.secondary || !ledger.genesis.strictChallenges
  ensure(allowed, 'UNAUTHORIZED', 'This network serves readers secondary slivers only')
  embargo.ensureFree(blobId)
  registeredBlob(ledger.state, blobId)
  const response = await slivers.sliverWithMetadata(blobId, shard, axis)
  ensure(response !== undefined, 'NOT_FOUND', `This member lacks the blob's shard ${shard}`)
  // The challenge may have begun while the disk was read.
  embargo.ensureFree(blobId)
  return response
}

async function metadataFor(
  { ledger, slivers }: KeeperParts,
  { blobId, shard }: ShardRequest,
): Promise<KeptMetadata> {
  registeredBlob(ledger.state, blobId)
  const metadata = await slivers.metadata(blobId, shard)
  ensure(metadata !== undefined, 'NOT_FOUND', `This member lacks the blob's shard ${shard}`)
  return metadata
}

async function heldShards(
  { ledger, slivers, signer }: KeeperParts,
  blobId: Uint8Array,
  signal: AbortSignal,
): Promise<Uint8Array> {
  const held: number[] = []
  const ownShards = [ledger.committee, ledger.previousCommittee].flatMap((committee) =>
    committee.shardsOf(signer.publicKey),
  )
  for (const shard of new Set(ownShards)) {
    signal.throwIfAborted()
    if (await slivers.isWhole(blobId, shard)) held.push(shard)
  }
  return toBitmap(held, ledger.genesis.shards)
}
