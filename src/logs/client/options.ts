import { z } from 'zod'
import { MiB } from '../../base/bytes.ts'
import { Cancelling } from '../../base/options.ts'
import { MAX_TERM_BLOCKS } from '../../consensus/terms.ts'
import { DEFAULT_EPOCHS, Epochs } from '../../ledger/lifetimes.ts'
import { MIN_LOG_TERM_BLOCKS } from '../chain/headers.ts'
import { MAX_LOG_BYTES, REPLICATIONS } from '../ledger/leases.ts'
import { MAX_CONSUMERS, MAX_PRODUCERS } from '../limits.ts'
import { isObject, type JsonObject } from '../schema/vetting.ts'

export const SchemaObject = z.custom<JsonObject>(isObject, 'expected a JSON Schema object')

export const Creating = Cancelling.extend({
  schema: z.custom<JsonObject | string>(
    (value) => typeof value === 'string' || isObject(value),
    'expected a JSON Schema object or the URI of one',
  ),
  replication: z.literal(REPLICATIONS).default(3),
  epochs: Epochs.default(DEFAULT_EPOCHS),
  public: z.boolean().default(false),
  size: z
    .int()
    .min(1)
    .max(MAX_LOG_BYTES)
    .default(256 * MiB),
  producers: z.array(z.string()).max(MAX_PRODUCERS).default([]),
  termBlocks: z.int().min(MIN_LOG_TERM_BLOCKS).max(MAX_TERM_BLOCKS).default(MAX_TERM_BLOCKS),
})

export const Writing = Cancelling.extend({
  to: z.string().or(z.array(z.string()).max(MAX_CONSUMERS)).optional(),
})

export const Subscribing = Cancelling.extend({
  from: z
    .int()
    .min(0)
    .max(2 ** 32 - 1)
    .default(0),
  follow: z.boolean().default(true),
})

export const Services = z.array(z.strictObject({ type: z.string(), endpoint: z.string() })).max(8)
