// A blob's metadata: the Merkle root of every sliver, and the id that commits to them all.
import { hash } from '../base/blake2b.ts'
import { toBase64Url } from '../base/bytes.ts'
import { ensure } from '../base/errors.ts'
import { range } from '../base/lists.ts'
import { type Axis, type BlobShape, checkPair, checkShape } from './geometry.ts'
import { DIGEST_BYTES, MerkleTree } from './merkle.ts'

export interface BlobMetadata extends BlobShape {
  /** In base64url. */
  id: string
  /** 64 bytes for each pair: the root of its primary sliver, then of its secondary one. */
  hashes: Uint8Array
}

export const PAIR_HASHES_BYTES = 2 * DIGEST_BYTES

/** Walrus's tag for RedStuff over Reed-Solomon codes. */
const ENCODING_TYPE = 1

/** Checks the lengths and bounds, and computes the id. */
export function metadataOf({ shards, size }: BlobShape, hashes: Uint8Array): BlobMetadata {
  checkShape({ shards, size })
  ensure(
    hashes instanceof Uint8Array && hashes.length === shards * PAIR_HASHES_BYTES,
    'INVALID_INPUT',
    `Metadata for ${shards} shards must hold ${shards * PAIR_HASHES_BYTES} bytes of hashes`,
  )
  const id = toBase64Url(blobIdOf(size, pairTree({ shards, hashes }).root))
  return { id, shards, size, hashes }
}

type Hashes = Pick<BlobMetadata, 'shards' | 'hashes'>

export function hashesOfPair({ shards, hashes }: Hashes, pair: number): Uint8Array {
  checkPair(pair, shards)
  return hashes.subarray(pair * PAIR_HASHES_BYTES, (pair + 1) * PAIR_HASHES_BYTES)
}

export function rootOf(pairHashes: Uint8Array, axis: Axis): Uint8Array {
  const start = axis === 'primary' ? 0 : DIGEST_BYTES
  return pairHashes.subarray(start, start + DIGEST_BYTES)
}

/** Its root is the blob root, and its proofs tie one pair's hashes to the id. */
export function pairTree(metadata: Hashes): MerkleTree {
  return new MerkleTree(range(metadata.shards).map((pair) => hashesOfPair(metadata, pair)))
}

export function blobIdOf(size: number, blobRoot: Uint8Array): Uint8Array {
  const header = Buffer.alloc(9, ENCODING_TYPE)
  header.writeBigUInt64LE(BigInt(size), 1)
  return hash(header, blobRoot)
}
