import { equalBytes, NO_BYTES, toBase64Url, toBitmap } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { hashesOfPair } from '../../coding/metadata.ts'
import { pairHashes } from '../../coding/slivers.ts'
import {
  type KeptMetadata,
  type ShardRequest,
  type Signature,
  SliverAxis,
  type SliverResponse,
  type StoreRequest,
} from '../../generated/blobs.ts'
import { ensureEpoch } from '../../ledger/rules/committee.ts'
import type { Exchange } from '../../net/method.ts'
import { isWorthHolding, registeredBlob } from '../ledger/records.ts'
import { ACKNOWLEDGEMENT, acknowledgement } from '../ledger/storing.ts'
import { checkedMetadata, divideMetadata, pairOf } from '../metadata.ts'
import { listHeld, readMetadata, readSliver, storePairs } from '../protocol.ts'
import type { KeeperParts } from './parts.ts'

/** Serves writers and readers. */
export async function serveSlivers(parts: KeeperParts): Promise<void> {
  const { network } = parts
  await network.serve(storePairs, (request, exchange) => store(parts, request, exchange))
  await network.serve(readSliver, (request) => read(parts, request))
  await network.serve(readMetadata, (request) => metadataFor(parts, request))
  await network.serve(listHeld, async ({ all }, { signal }) => {
    const bitmaps: Uint8Array[] = []
    for (const blobId of all) bitmaps.push(await heldShards(parts, blobId, signal))
    return { bitmaps }
  })
}

async function store(
  parts: KeeperParts,
  request: StoreRequest,
  { peer, signal }: Exchange,
): Promise<Signature> {
  const { ledger, slivers, signer } = parts
  const { blobId, epoch, pairs } = request
  await ledger.reach(request.height, peer, signal)
  ensureEpoch(ledger.state, epoch)
  ledger.committee.seatOf(signer.publicKey)
  const ownShards = ledger.committee.shardsOf(signer.publicKey)
  const sent = new Set(pairs.map(({ shard }) => shard).filter((shard) => ownShards.includes(shard)))
  ensure(sent.size === pairs.length, 'INVALID_INPUT', "A pair is repeated, or is not of this member's shards")
  const keptFor = pairs.length > 0 ? await checkPairs(parts, request, signal) : undefined

  const storeAndSign = async (): Promise<Uint8Array> => {
    ensureEpoch(ledger.state, epoch)
    const blob = registeredBlob(ledger.state, blobId)
    ensure(
      isWorthHolding(ledger.state, toBase64Url(blobId), blob),
      'WRONG_EPOCH',
      'The blob must be registered again',
    )
    await ledger.flush()
    await Promise.all(pairs.map((pair) => slivers.put(blobId, pair.shard, pair, keptFor?.(pair.shard))))
    const others = ownShards.filter((shard) => !sent.has(shard))
    if (!others.every((shard) => slivers.lists(blobId, shard))) return NO_BYTES
    for (const shard of others) if (!(await slivers.isWhole(blobId, shard))) return NO_BYTES
    return signer.sign(ACKNOWLEDGEMENT, acknowledgement(epoch, blob.registeredAt, blobId))
  }
  return { signature: await slivers.exclusively(blobId, storeAndSign, signal) }
}

/** Checks each pair against the blob id, and gives the metadata to keep beside it. */
async function checkPairs(
  { ledger }: KeeperParts,
  { blobId, hashes, pairs }: StoreRequest,
  signal: AbortSignal,
): Promise<(shard: number) => KeptMetadata> {
  const blob = { blobId, shards: ledger.genesis.shards, size: registeredBlob(ledger.state, blobId).size }
  const metadata = checkedMetadata(blob, hashes)
  for (const pair of pairs) {
    const matches = equalBytes(
      await pairHashes(blob, pair, signal),
      hashesOfPair(metadata, pairOf(blob, pair.shard)),
    )
    ensure(
      matches,
      'INVALID_INPUT',
      `The slivers of shard ${pair.shard} are not those that the metadata names`,
    )
  }
  return divideMetadata(blob, metadata)
}

async function read(parts: KeeperParts, request: ShardRequest): Promise<SliverResponse> {
  const { ledger, slivers, embargo } = parts
  const { blobId, shard, axis } = request
  const allowed = axis === SliverAxis.secondary || !ledger.genesis.strictChallenges
  ensure(allowed, 'UNAUTHORIZED', 'This network serves readers secondary slivers only')
  embargo.ensureFree(blobId)
  const [metadata, sliver] = await Promise.all([
    metadataFor(parts, request),
    slivers.sliver(blobId, shard, axis),
  ])
  ensure(sliver !== undefined, 'NOT_FOUND', `This member lacks the blob's shard ${shard}`)
  // The challenge may have begun while the disk was read.
  embargo.ensureFree(blobId)
  return { sliver, metadata }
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
