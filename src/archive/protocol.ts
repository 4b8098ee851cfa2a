import { concat, KiB } from '../base/bytes.ts'
import { Nothing, RawBytes } from '../base/codec.ts'
import { hash } from '../crypto/hash.ts'
import {
  Attestation,
  Challenge,
  ClaimsRequest,
  FetchFragment,
  Fragment,
  GroupName,
  MintRequest,
  RepairRequest,
  SignedClaims,
  StoreFragment,
} from '../generated/archive.ts'
import { defineMethod } from '../net/method.ts'
import { CHUNKS_NEEDED, MAX_FRAGMENT_BYTES, MAX_STRIPE_BYTES } from './shape.ts'

export const GROUPS_PER_INQUIRY = 512
export const MAX_WITNESSES = 160
/** More than a header, with the longest witness list. */
export const MAX_HEADER_BYTES = 11 * KiB
/** What an upload relay calls a chunk of an archive. */
export const UPLOAD_KIND = 'archive'
export const CLAIMS_PURPOSE = 'archive-claims'

/** What a peer signs: its answer, bound to the question and its nonce. */
export function claimsMessage(request: ClaimsRequest, claims: Uint8Array): Uint8Array {
  return concat([hash(ClaimsRequest.encode(request)), hash(claims)])
}

const FRAGMENT_MESSAGE_BYTES = MAX_FRAGMENT_BYTES + MAX_HEADER_BYTES
const CANDIDATES_BYTES = 20 * KiB
const givesFragment = {
  maxRequestBytes: 8 * KiB,
  maxResponseBytes: FRAGMENT_MESSAGE_BYTES,
  timeoutMs: 30_000,
  priority: 'bulk',
} as const

export const askClaims = defineMethod('archive', 'claims', ClaimsRequest, SignedClaims, {
  maxRequestBytes: 40 * KiB,
  maxResponseBytes: 42 * KiB,
  timeoutMs: 30_000,
})
export const storeFragment = defineMethod('archive', 'store', StoreFragment, Nothing, {
  maxRequestBytes: FRAGMENT_MESSAGE_BYTES + CANDIDATES_BYTES,
  priority: 'bulk',
  timeoutMs: 120_000,
})
export const fetchFragment = defineMethod('archive', 'fetch', FetchFragment, Fragment, givesFragment)
export const requestRepair = defineMethod('archive', 'repair', RepairRequest, Nothing, {
  maxRequestBytes: 8 * KiB + CANDIDATES_BYTES,
  timeoutMs: 120_000,
})

export const mintFragment = defineMethod('archive', 'mint', MintRequest, Fragment, givesFragment)
export const fetchChunk = defineMethod('archive', 'chunk', GroupName, RawBytes, {
  maxResponseBytes: MAX_STRIPE_BYTES / CHUNKS_NEEDED + KiB,
  priority: 'bulk',
  timeoutMs: 30_000,
})
export const explainChunk = defineMethod('archive', 'explain', Challenge, RawBytes, {
  maxResponseBytes: 32 * KiB,
})
export const attestFragment = defineMethod('archive', 'attest', Challenge, Attestation)
export const askFingerprint = defineMethod('archive', 'fingerprint', Challenge, RawBytes, {
  maxResponseBytes: 2 * KiB,
})
