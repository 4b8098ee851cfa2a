import { NO_BYTES, toBase64Url } from '../../base/bytes.ts'
import { ensure, present } from '../../base/errors.ts'
import { isTruePair } from '../../coding/slivers.ts'
import type { Registration } from '../../generated/blobs-state.ts'
import type { Delivery, KeptMetadata, Signature, StoreRequest } from '../../generated/blobs.ts'
import { ensureEpoch } from '../../ledger/rules/committee.ts'
import type { Exchange } from '../../net/method.ts'
import { isWorthHolding, registeredBlob } from '../ledger/records.ts'
import { ACKNOWLEDGEMENT, acknowledgement } from '../ledger/storing.ts'
import { fitOneShipment } from '../limits.ts'
import { type BlobRef, checkedMetadata, divideMetadata, pairOf } from '../metadata.ts'
import type { KeeperParts } from './parts.ts'

/** Checks and stores a writer's pairs, and signs if this member now has all of its own. */
export async function receiveShipment(
  parts: KeeperParts,
  { epoch, height, blobs: deliveries }: StoreRequest,
  { peer, signal }: Exchange,
): Promise<Signature> {
  const { ledger, signer } = parts
  await ledger.reach(height, peer, signal)
  ensureEpoch(ledger.state, epoch)
  ledger.committee.seatOf(signer.publicKey)
  const { shards } = ledger.genesis
  const blobs = deliveries.map(({ blobId }) => ({
    blobId,
    shards,
    size: registeredBlob(ledger.state, blobId).size,
  }))
  ensure(fitOneShipment(blobs), 'INVALID_INPUT', 'A shipment is one blob, or several small ones')

  const held = await Promise.all(
    deliveries.map((delivery, at) => receive(parts, epoch, present(blobs[at]), delivery, signal)),
  )
  ensureEpoch(ledger.state, epoch)
  if (!held.every((registration) => registration !== undefined)) return { signature: NO_BYTES }
  return { signature: signer.sign(ACKNOWLEDGEMENT, acknowledgement(epoch, held)) }
}

/** Gives the registration for which all this member's pairs of the blob are on disk, if they are. */
async function receive(
  { ledger, slivers, signer }: KeeperParts,
  epoch: number,
  blob: BlobRef,
  delivery: Delivery,
  signal: AbortSignal,
): Promise<Registration | undefined> {
  const { blobId, pairs } = delivery
  const ownShards = ledger.committee.shardsOf(signer.publicKey)
  const sent = new Set(pairs.map(({ shard }) => shard).filter((shard) => ownShards.includes(shard)))
  ensure(sent.size === pairs.length, 'INVALID_INPUT', "A pair is repeated, or is not of this member's shards")
  const keptFor = pairs.length > 0 ? await checkPairs(blob, delivery, signal) : undefined

  async function store(): Promise<Registration | undefined> {
    ensureEpoch(ledger.state, epoch)
    const record = registeredBlob(ledger.state, blobId)
    const isWanted = isWorthHolding(ledger.state, toBase64Url(blobId), record)
    ensure(isWanted, 'WRONG_EPOCH', 'The blob must be registered again')
    await ledger.flush()
    await Promise.all(pairs.map((pair) => slivers.put(blobId, pair.shard, pair, keptFor?.(pair.shard))))
    const others = ownShards.filter((shard) => !sent.has(shard))
    if (!others.every((shard) => slivers.lists(blobId, shard))) return undefined
    for (const shard of others) if (!(await slivers.isWhole(blobId, shard))) return undefined
    return { blobId, registeredAt: record.registeredAt }
  }
  return slivers.exclusively(blobId, store, signal)
}

/** Checks each pair against the blob id, and gives the metadata to keep beside it. */
async function checkPairs(
  blob: BlobRef,
  { hashes, pairs }: Delivery,
  signal: AbortSignal,
): Promise<(shard: number) => KeptMetadata> {
  const metadata = checkedMetadata(blob, hashes)
  for (const pair of pairs) {
    ensure(
      await isTruePair(metadata, pairOf(blob, pair.shard), pair, signal),
      'INVALID_INPUT',
      `The slivers of shard ${pair.shard} are not those that the metadata names`,
    )
  }
  return divideMetadata(blob, metadata)
}
