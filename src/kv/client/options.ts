import { z } from 'zod'
import { utf8 } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { Cancelling } from '../../base/options.ts'
import { DEFAULT_EPOCHS, Epochs } from '../../ledger/lifetimes.ts'
import { MAX_EPOCHS_AHEAD } from '../../ledger/rules/payments.ts'
import {
  DEFAULT_BUCKET_BYTES,
  MAX_BUCKET_BYTES,
  MAX_FAULTS,
  MAX_KEY_BYTES,
  MAX_VALUE_BYTES,
  MIN_BUCKET_BYTES,
} from '../limits.ts'

export interface KeyOptions {
  signal?: AbortSignal
}

export interface BucketOptions extends KeyOptions {
  /** `many` by default. With `one`, a write takes two rounds and not three. */
  writers?: 'many' | 'one'
  /** How many of its 3t + 1 servers may lie. By default as many as the committee allows, up to 10. */
  faults?: number
  /** How long to keep it, counting the current epoch. 30 by default. */
  epochs?: number
  /** The most bytes that it may hold. 64 MiB by default. */
  size?: number
  /** The proof of writing: `hash` by default. `shamir` is for buckets with one writer. */
  proof?: 'hash' | 'shamir'
}

export interface ExtendBucketOptions extends KeyOptions {
  /** A larger limit, in bytes. */
  size?: number
}

const Size = z.int().min(MIN_BUCKET_BYTES).max(MAX_BUCKET_BYTES)
export const MoreEpochs = z.int().min(0).max(MAX_EPOCHS_AHEAD)

export const BucketOptions = Cancelling.extend({
  writers: z.enum(['many', 'one']).default('many'),
  faults: z.int().min(0).max(MAX_FAULTS).optional(),
  epochs: Epochs.default(DEFAULT_EPOCHS),
  size: Size.default(DEFAULT_BUCKET_BYTES),
  proof: z.enum(['hash', 'shamir']).default('hash'),
}).refine(({ writers, proof }) => proof === 'hash' || writers === 'one', {
  path: ['proof'],
  error: 'shamir is for buckets with one writer',
})

export const ExtendBucketOptions = Cancelling.extend({ size: Size.optional() })

export function checkKey(key: unknown): void {
  ensure(typeof key === 'string' && key !== '', 'INVALID_INPUT', 'A key is a string that is not empty')
  const bytes = Buffer.byteLength(key)
  ensure(bytes <= MAX_KEY_BYTES, 'TOO_LARGE', `The key has ${bytes} bytes; the limit is ${MAX_KEY_BYTES}`)
  // UTF-8 would spell all lone surrogates alike, and so merge different keys.
  ensure(!/\p{Surrogate}/u.test(key), 'INVALID_INPUT', 'The key is not well-formed Unicode')
}

export function checkedValue(value: unknown): Uint8Array {
  const bytes = typeof value === 'string' ? utf8(value) : value
  ensure(bytes instanceof Uint8Array, 'INVALID_INPUT', 'A value is a string or a Uint8Array')
  ensure(
    bytes.length <= MAX_VALUE_BYTES,
    'TOO_LARGE',
    `The value has ${bytes.length} bytes and the limit is ${MAX_VALUE_BYTES}; store it as a file, and its id under the key`,
  )
  return bytes
}
