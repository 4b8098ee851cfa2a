import { concat, fromHex, hasBit, NO_BYTES, toBitmap, toHex, u64 } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { range } from '../../base/lists.ts'
import { hash } from '../../crypto/hash.ts'
import type { NewProof, Prove, Select } from '../../generated/snips.ts'
import { END_OF_KEYS, PAIR_KEY_BYTES, type KeyRange } from '../chunk.ts'
import { decodeRice, encodeRice } from './rice.ts'

export const PROOF_PURPOSE = 'snips-proof'
/** Of a digest, enough to tell which of a few chunks a slot stands for. The checksum catches a wrong guess. */
export const TAG_BYTES = 3
/** Proofs with a table, for one range. A brief one may come before them. */
export const MAX_TABLES = 4

/** A peer's pairs in one range, with their chunk proofs under one nonce. */
export interface Listing extends KeyRange {
  /** In order. */
  keys: readonly string[]
  proofs: Uint8Array
}

/** What a prover signs. It covers the request, so the proof answers no other. */
export function proofMessage(
  nonce: Uint8Array,
  request: NewProof,
  proof: Omit<Prove, 'signature'>,
): Uint8Array {
  const parts = [request.start, request.end, proof.end, proof.table, proof.checksum]
  return concat([nonce, u64(request.attempt), u64(proof.count), ...parts.map((part) => hash(part))])
}

export function encodeRange({ start, end }: KeyRange): Pick<NewProof, 'start' | 'end'> {
  return { start: fromHex(start), end: end === END_OF_KEYS ? NO_BYTES : fromHex(end) }
}

export function decodeRange({ start, end }: Pick<NewProof, 'start' | 'end'>): KeyRange {
  const keys = { start: toHex(start), end: toHex(end) || END_OF_KEYS }
  const isValid = Math.max(start.length, end.length) <= PAIR_KEY_BYTES && keys.start < keys.end
  ensure(isValid, 'INVALID_INPUT', 'The range of keys is malformed')
  return keys
}

/** `slots` are in order, and below `count`. */
export function encodeSlots(slots: readonly number[], count: number): Omit<Select, 'attempt'> {
  const list = encodeRice(Uint32Array.from(slots, (slot, at) => slot - (slots[at - 1] ?? -1) - 1))
  return list.length < count / 8
    ? { bitmap: NO_BYTES, list, listed: slots.length }
    : { bitmap: toBitmap(slots, count), list: NO_BYTES, listed: 0 }
}

export function decodeSlots({ bitmap, list, listed }: Omit<Select, 'attempt'>, count: number): number[] {
  if (bitmap.length > 0) return range(count).filter((slot) => hasBit(bitmap, slot))
  let last = -1
  const slots = Array.from(decodeRice(list, listed), (gap) => (last += gap + 1))
  ensure(last < count, 'INVALID_INPUT', 'The proof has no such slot')
  return slots
}
