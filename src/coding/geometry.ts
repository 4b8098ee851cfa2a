// The sizes and positions of RedStuff, as Walrus has them. A blob fills the top left corner of an
// n × n matrix of symbols; primary slivers are the starts of its rows, secondary ones of its columns.
import { toHex } from '../base/bytes.ts'
import { ensure } from '../base/errors.ts'

export type Axis = 'primary' | 'secondary'

export interface BlobShape {
  shards: number
  size: number
}

/** Fewer shards would leave no room for recovery symbols. */
export const MIN_SHARDS = 4
/** The kernel's buffers are sized for this. Even the empty blob costs n² hashed symbols. */
export const MAX_SHARDS = 2048

const MAX_SYMBOL_BYTES = 65_534

export function faultsOf(shards: number): number {
  return Math.floor((shards - 1) / 3)
}

export function otherAxis(axis: Axis): Axis {
  return axis === 'primary' ? 'secondary' : 'primary'
}

/** How many slivers of one axis give the blob. */
export function sliversNeeded(axis: Axis, shards: number): number {
  return shards - (axis === 'primary' ? 2 : 1) * faultsOf(shards)
}

export function symbolsPerSliver(axis: Axis, shards: number): number {
  return sliversNeeded(otherAxis(axis), shards)
}

function sourceSymbols(shards: number): number {
  return sliversNeeded('primary', shards) * sliversNeeded('secondary', shards)
}

export function maxBlobBytes(shards: number): number {
  return sourceSymbols(shards) * MAX_SYMBOL_BYTES
}

/** Always even, since a field element has two bytes. */
export function symbolBytes({ shards, size }: BlobShape): number {
  return 2 * Math.ceil(Math.max(size, 1) / (2 * sourceSymbols(shards)))
}

export function sliverBytes(axis: Axis, shape: BlobShape): number {
  return symbolsPerSliver(axis, shape.shards) * symbolBytes(shape)
}

export function pairBytes(shape: BlobShape): number {
  return sliverBytes('primary', shape) + sliverBytes('secondary', shape)
}

/** The size that Walrus bills: every shard's sliver pair, with a copy of the metadata and the id. */
export function encodedLength(shape: BlobShape): number {
  const { shards } = shape
  return shards * (pairBytes(shape) + 64 * shards + 32)
}

export function isIndex(index: number, count: number): boolean {
  return Number.isInteger(index) && index >= 0 && index < count
}

export function checkShape({ shards, size }: BlobShape): void {
  ensure(
    Number.isInteger(shards) && shards >= MIN_SHARDS && shards <= MAX_SHARDS,
    'INVALID_INPUT',
    `The number of shards must be a whole number from ${MIN_SHARDS} to ${MAX_SHARDS}`,
  )
  ensure(Number.isInteger(size) && size >= 0, 'INVALID_INPUT', 'A blob size must be a whole number of bytes')
  ensure(
    size <= maxBlobBytes(shards),
    'TOO_LARGE',
    `A blob on ${shards} shards holds at most ${maxBlobBytes(shards)} bytes, not ${size}`,
  )
}

/** Each blob turns the pairs by its id, so that no shard always holds the most wanted slivers. */
function rotationOf(blobId: Uint8Array, shards: number): number {
  return Number(BigInt(`0x0${toHex(blobId)}`) % BigInt(shards))
}

export function pairOfShard(blobId: Uint8Array, shard: number, shards: number): number {
  return (shard - rotationOf(blobId, shards) + shards) % shards
}

export function checkPair(pair: number, shards: number): void {
  ensure(isIndex(pair, shards), 'INVALID_INPUT', `A blob on ${shards} shards has no sliver pair ${pair}`)
}

/** The row or column of the matrix that a pair's sliver lies on: pair i has row i and column n − 1 − i. */
export function lineOfPair(axis: Axis, pair: number, shards: number): number {
  return axis === 'primary' ? pair : shards - 1 - pair
}

/** Whether the sliver holds bytes of the blob itself, which need no decoding. */
export function isSystematic(axis: Axis, pair: number, shards: number): boolean {
  return lineOfPair(axis, pair, shards) < sliversNeeded(axis, shards)
}
