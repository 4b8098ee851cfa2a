import { z } from 'zod'
import { MAX_EPOCHS_AHEAD } from '../ledger/rules/payments.ts'
import { CLASS_NAMES, type ClassName } from './storage-class.ts'

/** In bytes of the file. */
export interface Progress {
  done: number
  /** `undefined` while a stream's length is unknown. */
  total: number | undefined
}

export interface CallOptions {
  signal?: AbortSignal
  onProgress?: (progress: Progress) => void
}

export interface PutOptions extends CallOptions {
  /** `blob` by default. */
  class?: ClassName
  /** How long to keep it, counting the current epoch. 30 by default. */
  epochs?: number
  name?: string
  contentType?: string
}

export interface GetOptions extends CallOptions {
  /** `end` is exclusive, and may lie past the end of the file. */
  range?: { start?: number; end?: number }
}

export const DEFAULT_EPOCHS = 30

export const Epochs = z.int().min(1).max(MAX_EPOCHS_AHEAD)
const Attribute = z.string().refine((text) => Buffer.byteLength(text) <= 1024, 'at most 1,024 bytes')
const Offset = z.int().min(0)

export const CallOptions = z.strictObject({
  signal: z.instanceof(AbortSignal).optional(),
  onProgress: z
    .custom<(progress: Progress) => void>((value) => typeof value === 'function', 'expected a function')
    .optional(),
})

export const PutOptions = CallOptions.extend({
  class: z.enum(CLASS_NAMES).default('blob'),
  epochs: Epochs.default(DEFAULT_EPOCHS),
  name: Attribute.default(''),
  contentType: Attribute.default(''),
})

export const GetOptions = CallOptions.extend({
  range: z
    .strictObject({ start: Offset.optional(), end: Offset.or(z.literal(Infinity)).optional() })
    .optional(),
})
