import { KiB, MiB } from '../base/bytes.ts'
import { type Codec, Nothing, RawBytes } from '../base/codec.ts'
import {
  BlobIds,
  ConfirmRequest,
  HeldShards,
  InconsistencyProof,
  KeptMetadata,
  ShardPair,
  ShardRequest,
  Signature,
  SliverResponse,
  StoreRequest,
  SymbolAnswers,
  SymbolRequests,
} from '../generated/blobs.ts'
import { defineMethod } from '../net/method.ts'
import { uncopied } from '../net/parts.ts'
import { MAX_PAIR_BYTES, MAX_SLIVER_BYTES } from './limits.ts'

/** What an upload relay calls a blob. */
export const UPLOAD_KIND = 'blob'
const MAX_METADATA_BYTES = 68 * KiB
/** Of symbols, with their proofs, in one answer. */
export const SYMBOL_BATCH_BYTES = 1 * MiB
export const MAX_SYMBOLS_PER_BATCH = 1024
export const BLOBS_PER_INQUIRY = 32

const bulk = { timeoutMs: 120_000, priority: 'bulk' } as const
const symbols = {
  maxRequestBytes: 64 * KiB,
  maxResponseBytes: SYMBOL_BATCH_BYTES + 64 * KiB,
  timeoutMs: 30_000,
}
const BlobId: Codec<Uint8Array> = RawBytes

export const storePairs = defineMethod('sliver-store', 'store', uncopied(StoreRequest), Signature, {
  ...bulk,
  maxRequestBytes: MAX_PAIR_BYTES + 2 * MAX_METADATA_BYTES,
  isTransient: true,
})

export const readSliver = defineMethod('sliver-read', 'sliver', ShardRequest, uncopied(SliverResponse), {
  ...bulk,
  timeoutMs: 30_000,
  maxResponseBytes: MAX_SLIVER_BYTES,
})
export const readMetadata = defineMethod('sliver-read', 'metadata', ShardRequest, KeptMetadata, {
  maxResponseBytes: MAX_METADATA_BYTES,
})
export const listHeld = defineMethod('sliver-read', 'held', BlobIds, HeldShards, {
  maxRequestBytes: 2 * KiB,
  maxResponseBytes: 8 * KiB,
})
export const readEvidence = defineMethod('sliver-read', 'evidence', BlobId, InconsistencyProof, {
  maxResponseBytes: MAX_SLIVER_BYTES,
})

export const recoverSymbols = defineMethod('sliver-recover', 'symbols', SymbolRequests, SymbolAnswers, {
  ...bulk,
  ...symbols,
})
export const transferPair = defineMethod('sliver-recover', 'transfer', ShardRequest, uncopied(ShardPair), {
  ...bulk,
  maxResponseBytes: MAX_PAIR_BYTES,
})
export const reportInconsistency = defineMethod('sliver-recover', 'accuse', InconsistencyProof, Nothing, {
  ...bulk,
  timeoutMs: 60_000,
  maxRequestBytes: MAX_SLIVER_BYTES,
})

export const askConfirmation = defineMethod('challenge', 'confirm', ConfirmRequest, Signature)
export const proveSymbols = defineMethod('challenge', 'symbols', SymbolRequests, SymbolAnswers, symbols)
export const reportUnreadable = defineMethod('challenge', 'unreadable', BlobId, Nothing)
