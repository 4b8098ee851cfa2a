import { KiB } from '../base/bytes.ts'
import { Nothing, RawBytes } from '../base/codec.ts'
import { Attestation, Chunks, Held, Inquiry, Push } from '../generated/chunks.ts'
import { NewProof, Prove, Select, Upload } from '../generated/snips.ts'
import { defineMethod } from '../net/method.ts'
import { PAIR_KEY_BYTES, MAX_STAMPED_BYTES } from './chunk.ts'

/** Chunks, ids or keys in one message. */
export const BATCH = 128
/** The most pairs in one proof, which bounds the memory of both ends. */
export const PAIRS_PER_PROOF = 16_384
/** What an upload relay calls a run of chunks. */
export const UPLOAD_KIND = 'chunks'
/** Chunks in one upload to a relay, which forwards it while the next arrives. A power of two, so a run is a subtree. */
export const CHUNKS_PER_RUN = 128
export const MAX_REPORTED_HOLDERS = 4096

const BATCH_BYTES = BATCH * (MAX_STAMPED_BYTES + 8) + KiB
const inquiry = { maxRequestBytes: 8 * KiB, maxResponseBytes: 4 * KiB }
const selection = { maxRequestBytes: PAIRS_PER_PROOF / 8 + KiB }
const upload = { maxResponseBytes: BATCH_BYTES, timeoutMs: 30_000, priority: 'bulk' } as const
const perSlot = {
  maxResponseBytes: PAIRS_PER_PROOF * PAIR_KEY_BYTES,
  timeoutMs: 30_000,
  priority: 'bulk',
} as const

export const pushChunks = defineMethod('chunks', 'push', Push, Held, {
  maxRequestBytes: BATCH_BYTES,
  priority: 'bulk',
  timeoutMs: 120_000,
})
export const readChunks = defineMethod('chunks', 'read', Chunks, Chunks, { ...inquiry, ...upload })
export const listHeld = defineMethod('chunks', 'held', Inquiry, Held, inquiry)
export const attest = defineMethod('chunks', 'attest', Inquiry, Attestation, inquiry)

export const newProof = defineMethod('snips', 'prove', NewProof, Prove, {
  maxResponseBytes: 16 * KiB,
  // The prover may have to read the whole range from its disk.
  timeoutMs: 60_000,
})
export const readTags = defineMethod('snips', 'tags', Select, RawBytes, { ...selection, ...perSlot })
export const readKeys = defineMethod('snips', 'keys', Nothing, RawBytes, perSlot)
export const select = defineMethod('snips', 'select', Select, Upload, { ...selection, ...upload })
export const uploadMore = defineMethod('snips', 'more', Nothing, Upload, upload)
