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
/** No server holds more than this many times a bucket's size, whatever its writers do. */
export const MAX_OVERDRAFT = 3
