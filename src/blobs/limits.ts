import { MiB } from '../base/bytes.ts'
import { maxBlobBytes } from '../coding/geometry.ts'

/** The largest blob that a network stores. Longer files are cut into segments of this size. */
export function segmentBytes(shards: number): number {
  return Math.min(maxBlobBytes(shards), 16 * MiB)
}

/** With such segments a sliver stays under 1.7 MiB and a pair under 2.6 MiB, at any number of shards. */
export const MAX_SLIVER_BYTES = 2 * MiB
export const MAX_PAIR_BYTES = 3 * MiB
