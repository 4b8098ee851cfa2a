import { equalBytes, KiB, toHex } from '../base/bytes.ts'
import { rootFromProof } from '../coding/merkle.ts'
import { hash, purposeTag } from '../crypto/hash.ts'
import { positionOf } from '../crypto/keyspace.ts'
import type { Lease } from '../generated/chunks-state.ts'
import type { StampedChunk } from '../generated/chunks.ts'

export const CHUNK_BYTES = 4 * KiB
export const ID_BYTES = 32
export const LEASE_ID_BYTES = 16
export const PAIR_KEY_BYTES = ID_BYTES + LEASE_ID_BYTES
export const CHUNKS_PER_LEASE = 1024
/** A full chunk with the longest stamp. */
export const MAX_STAMPED_BYTES = CHUNK_BYTES + 352

const CHUNK_TAG = purposeTag('chunk')

export function chunkIdOf(data: Uint8Array): Uint8Array {
  return hash(CHUNK_TAG, data)
}

/** A chunk under one lease, which is what peers store and sync. */
export interface Pair {
  /** The chunk's position and then the lease's id, in hex. */
  key: string
  id: Uint8Array
  chunk: StampedChunk
}

/** The id and the key come from the bytes, so they cannot be false. */
export function pairOf(chunk: StampedChunk, id = chunkIdOf(chunk.data)): Pair {
  return { key: positionKeyOf(id) + toHex(chunk.lease), id, chunk }
}

/** How the keys of all this chunk's pairs begin. */
export function positionKeyOf(id: Uint8Array): string {
  return toHex(positionOf(id))
}

export function leaseIdIn(key: string): string {
  return key.slice(2 * ID_BYTES)
}

export function isWellFormed({ data, lease }: StampedChunk): boolean {
  return data.length <= CHUNK_BYTES && lease.length === LEASE_ID_BYTES
}

export function isStamped({ id, chunk }: Pair, lease: Lease): boolean {
  const root = rootFromProof(id, chunk.index, lease.count, chunk.path)
  return isWellFormed(chunk) && root !== undefined && equalBytes(root, lease.root)
}

/** The keys from `start` up to, and not including, `end`, compared as text. */
export interface KeyRange {
  start: string
  end: string
}

/** Sorts after all hex. */
export const END_OF_KEYS = 'g'

export function isWithin({ start, end }: KeyRange, key: string): boolean {
  return start <= key && key < end
}
