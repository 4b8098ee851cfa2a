import { KiB, MiB } from '../base/bytes.ts'
import { maxBlobBytes } from '../coding/geometry.ts'

/** As JSON. */
export const MAX_RECORD_BYTES = 64 * KiB
export const MAX_FIELDS = 1024
export const MAX_CONSUMERS = 64
export const MAX_PRODUCERS = 64

export const MAX_BUNDLE_TRANSACTIONS = 512
/** Holds the largest record with its field names and consumers, and five fill a block on 10 shards. */
export const MAX_BUNDLE_BYTES = 140 * KiB
/** No honest transaction is shorter. It keeps a listing smaller than its body. */
export const MIN_TRANSACTION_BYTES = 160

export const MAX_BATCH_TRANSACTIONS = 2048
export const MAX_BATCH_BUNDLES = 256
export const MAX_BODY_BYTES = 1 * MiB
export const MAX_OUTLINE_BYTES = 1 * MiB
export const MAX_REASON_BYTES = 120

/** A whole block must fit in one blob. */
export function maxBodyBytes(shards: number): number {
  return Math.min(MAX_BODY_BYTES, Math.floor(0.4 * maxBlobBytes(shards)))
}
