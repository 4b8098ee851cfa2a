import { KiB } from '../base/bytes.ts'
import { type Codec, Nothing, RawBytes } from '../base/codec.ts'
import { Signed } from '../generated/kv-state.ts'
import { Candidates, Collected, Condition, Filtered, Listing, Query, Store } from '../generated/kv.ts'
import { defineMethod } from '../net/method.ts'
import { MAX_SEALED_BYTES } from './limits.ts'

const PROTOCOL = 'kv'
const METADATA_BYTES = 4 * KiB
export const SMALL_FRAGMENT_BYTES = 252 * KiB
export const ENTRIES_PER_PAGE = 200
/** A mover that is silent for so long is taken for dead. */
export const MOVER_SILENCE_MS = 3000

const brief = { timeoutMs: 10_000 }
const withCandidates = { ...brief, maxRequestBytes: 32 * KiB }
const large = { timeoutMs: 60_000 }
const Stamp: Codec<Uint8Array> = RawBytes

export const grantSeat = defineMethod(PROTOCOL, 'grant', Signed, Nothing, {
  ...brief,
  maxRequestBytes: METADATA_BYTES,
})

export const clock = defineMethod(PROTOCOL, 'clock', Query, Stamp, brief)
/** Answers as `clock` does. */
export const store = defineMethod(PROTOCOL, 'store', Store, Stamp, {
  ...brief,
  maxRequestBytes: SMALL_FRAGMENT_BYTES + METADATA_BYTES,
})
export const complete = defineMethod(PROTOCOL, 'complete', Candidates, Nothing, withCandidates)

export const collect = defineMethod(PROTOCOL, 'collect', Query, Collected, brief)
export const filter = defineMethod(PROTOCOL, 'filter', Candidates, Filtered, {
  ...withCandidates,
  maxResponseBytes: SMALL_FRAGMENT_BYTES + METADATA_BYTES,
})
export const repair = defineMethod(PROTOCOL, 'repair', Candidates, Nothing, withCandidates)

// Large fragments have methods of their own, so that small ones keep a short deadline and a light weight.
export const storeLarge = defineMethod(PROTOCOL, 'store-large', Store, Stamp, {
  ...large,
  maxRequestBytes: MAX_SEALED_BYTES + METADATA_BYTES,
})
export const filterLarge = defineMethod(PROTOCOL, 'filter-large', Candidates, Filtered, {
  ...withCandidates,
  ...large,
  maxResponseBytes: MAX_SEALED_BYTES + METADATA_BYTES,
})

export const list = defineMethod(PROTOCOL, 'list', Query, Listing, { ...brief, maxResponseBytes: 256 * KiB })
export const condition = defineMethod(PROTOCOL, 'condition', Query, Condition, { timeoutMs: 3000 })
