import { equalBytes, NO_BYTES, toBase64Url, toHex } from '../base/bytes.ts'
import { ensure, present } from '../base/errors.ts'
import { type BlobShape, faultsOf, pairOfShard } from '../coding/geometry.ts'
import { DIGEST_BYTES, MerkleTree, rootFromProof } from '../coding/merkle.ts'
import {
  type BlobMetadata,
  blobIdOf,
  hashesOfPair,
  metadataOf,
  PAIR_HASHES_BYTES,
  pairTree,
} from '../coding/metadata.ts'
import { decodeShares, encodeShares, shareBytes } from '../coding/shares.ts'
import type { KeptMetadata, Opening } from '../generated/blobs.ts'

/** A blob as the ledger knows it. */
export interface BlobRef extends BlobShape {
  blobId: Uint8Array
}

export function pairOf({ blobId, shards }: BlobRef, shard: number): number {
  return pairOfShard(blobId, shard, shards)
}

/** Throws unless these are the blob's hashes. */
export function checkedMetadata(blob: BlobRef, hashes: Uint8Array): BlobMetadata {
  const metadata = metadataOf(blob, hashes)
  ensure(metadata.id === toBase64Url(blob.blobId), 'INVALID_INPUT', "The metadata is not this blob's")
  return metadata
}

const sharesNeeded = (shards: number): number => faultsOf(shards) + 1

/** Gives what the holder of each shard keeps: the whole metadata, or a share where that is smaller. */
export async function divideMetadata(
  blob: BlobRef,
  metadata: BlobMetadata,
): Promise<(shard: number) => KeptMetadata> {
  const { shards, hashes } = metadata
  const proofBytes = Math.ceil(Math.log2(shards)) * DIGEST_BYTES
  const dividedBytes = shareBytes(hashes.length, sharesNeeded(shards)) + 2 * proofBytes + PAIR_HASHES_BYTES
  if (hashes.length <= dividedBytes) return () => ({ hashes, share: NO_BYTES, shareProof: NO_BYTES })
  const shares = await encodeShares(hashes, sharesNeeded(shards), shards)
  const shareTree = new MerkleTree(shares)
  const open = opener(metadata)
  return (shard) => ({
    hashes: NO_BYTES,
    share: present(shares[shard]),
    shareProof: shareTree.proof(shard),
    opening: open(pairOf(blob, shard)),
  })
}

function opener(metadata: Pick<BlobMetadata, 'shards' | 'hashes'>): (pair: number) => Opening {
  const tree = pairTree(metadata)
  return (pair) => ({ hashes: hashesOfPair(metadata, pair), proof: tree.proof(pair) })
}

export function openingOf(blob: BlobRef, shard: number, { opening, hashes }: KeptMetadata): Opening {
  return opening ?? opener({ shards: blob.shards, hashes })(pairOf(blob, shard))
}

export function isTrueOpening(blob: BlobRef, shard: number, { hashes, proof }: Opening): boolean {
  const root = rootFromProof(hashes, pairOf(blob, shard), blob.shards, proof)
  return root !== undefined && equalBytes(blobIdOf(blob.size, root), blob.blobId)
}

/**
 * Puts metadata together from what members keep. The blob id does not commit to the shares, so they
 * are sorted by the root that their proofs lead to, and each root is tried until the id matches.
 */
export class MetadataCollector {
  metadata: BlobMetadata | undefined
  readonly #blob: BlobRef
  readonly #sharesByRoot = new Map<string, Map<number, Uint8Array>>()

  constructor(blob: BlobRef) {
    this.#blob = blob
  }

  /** The fewest further answers that could do. */
  get missing(): number {
    if (this.metadata !== undefined) return 0
    const most = Math.max(0, ...[...this.#sharesByRoot.values()].map(({ size }) => size))
    return Math.max(1, sharesNeeded(this.#blob.shards) - most)
  }

  /** Throws if the answer is plainly false. */
  async add(shard: number, { hashes, share, shareProof }: KeptMetadata): Promise<void> {
    const { shards } = this.#blob
    if (this.metadata !== undefined) return
    if (hashes.length > 0) {
      this.metadata = checkedMetadata(this.#blob, hashes)
      return
    }
    const [needed, length] = [sharesNeeded(shards), shards * PAIR_HASHES_BYTES]
    const root =
      share.length === shareBytes(length, needed)
        ? rootFromProof(share, shard, shards, shareProof)
        : undefined
    ensure(root !== undefined, 'INVALID_INPUT', 'A share of the metadata is malformed')
    const shares = (this.#sharesByRoot.get(toHex(root)) ?? new Map<number, Uint8Array>()).set(shard, share)
    this.#sharesByRoot.set(toHex(root), shares)
    if (shares.size !== needed) return
    const decoded = metadataOf(this.#blob, await decodeShares(new Map(shares), needed, shards, length))
    if (decoded.id === toBase64Url(this.#blob.blobId)) this.metadata = decoded
    else this.#sharesByRoot.delete(toHex(root))
  }
}
