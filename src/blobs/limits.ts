import { KiB, MiB } from '../base/bytes.ts'
import { sum } from '../base/lists.ts'
import { type BlobShape, encodedLength, maxBlobBytes } from '../coding/geometry.ts'

/** The largest blob that a network stores. Longer files are cut into segments of this size. */
export function segmentBytes(shards: number): number {
  return Math.min(maxBlobBytes(shards), 16 * MiB)
}

/** Enough to keep coding, network and disks busy at once, within about 16 MiB of the file. */
export function segmentsInFlight(segment: number): number {
  return Math.max(2, Math.min(8, Math.floor((16 * MiB) / segment)))
}

/** With such segments a sliver stays under 1.7 MiB and a pair under 2.6 MiB, at any number of shards. */
export const MAX_SLIVER_BYTES = 2 * MiB
export const MAX_PAIR_BYTES = 3 * MiB

/** The write of a small blob never waits for those of large ones. */
export function isSmall(size: number): boolean {
  return size <= 64 * KiB
}

const MAX_BLOBS_PER_SHIPMENT = 128

/** Several blobs travel together only if even a member with every shard gets them in one request. */
export function fitOneShipment(blobs: readonly BlobShape[]): boolean {
  if (blobs.length <= 1) return blobs.length === 1
  return blobs.length <= MAX_BLOBS_PER_SHIPMENT && sum(blobs.map(encodedLength)) <= MAX_PAIR_BYTES
}
