import { KiB, MiB } from '../base/bytes.ts'

export const MAX_KEY_BYTES = 1024
export const MAX_VALUE_BYTES = 4 * MiB
/** Encryption adds a salt and a tag to a value, and padding and a tag to a name. */
export const MAX_SEALED_BYTES = MAX_VALUE_BYTES + 32
export const MAX_LABEL_BYTES = MAX_KEY_BYTES + 48

/** So a bucket has at most 31 servers. */
export const MAX_FAULTS = 10

export const MIN_BUCKET_BYTES = 64 * KiB
export const DEFAULT_BUCKET_BYTES = 64 * MiB
/** One writer must be able to copy all of it in a move. */
export const MAX_BUCKET_BYTES = 1024 * MiB
/** What a version counts for, beside its value. */
export const VERSION_OVERHEAD_BYTES = KiB
/**
 * How many times the bucket's size a seat may take, unfinished writes and deleted keys included. A mover must
 * find room for all that the old servers took, and a reader must be able to write back on a full server.
 */
export const OVERDRAFT = { store: 2.5, draft: 3, writeBack: 4 }
