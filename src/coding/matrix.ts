// From a blob to its slivers and back, shared out among threads. blob.ts checks input and results.
import { unsetBytes } from '../base/bytes.ts'
import { present } from '../base/errors.ts'
import {
  type Axis,
  type BlobShape,
  lineOfPair,
  otherAxis,
  symbolBytes,
  symbolsPerSliver,
} from './geometry.ts'
import { stripWidth } from './jobs/bands.ts'
import { cut } from './buffers.ts'
import { type BlobMetadata, metadataOf } from './metadata.ts'
import { type CodingOptions, costOf, runJob, shareOut } from './pool.ts'
import type { Choice } from './recovery.ts'
import { codeAlong, type SliverPair } from './slivers.ts'

/** `pairs` is empty unless `keepSlivers` is set. */
export async function encodeMatrix(
  blob: Uint8Array,
  shards: number,
  keepSlivers: boolean,
  { threads, signal }: CodingOptions,
): Promise<{ metadata: BlobMetadata; pairs: SliverPair[] }> {
  const shape = { shards, size: blob.length }
  const width = stripWidth(shards)
  const strips = Math.ceil(shards / width)
  const cost = costOf(shards * shards, symbolBytes(shape))
  // The first band also makes the primary slivers, which is like hashing a sixth of all the bytes.
  const extraCost = keepSlivers ? (shards * shards * symbolBytes(shape)) / 6 : 0
  const bands = await Promise.all(
    shareOut(strips, cost, threads, extraCost).map(([first, end]) => {
      const band = {
        shape,
        firstColumn: first * width,
        endColumn: Math.min(end * width, shards),
        keepSlivers,
      }
      return runJob({ name: 'encodeBand', parameters: band, input: [blob], cost }, signal)
    }),
  )
  const input = [...bands.map((band) => band.columnRoots), ...bands.map((band) => band.rowNodes)]
  const { hashes } = await runJob(
    { name: 'joinBands', parameters: shards, input, cost: costOf(strips * shards, 0) },
    signal,
  )
  const secondary = bands.flatMap((band) => band.secondary)
  const pairs = bands
    .flatMap((band) => band.primary)
    .map((primary, pair) => ({
      primary,
      secondary: present(secondary[lineOfPair('secondary', pair, shards)]),
    }))
  return { metadata: metadataOf(shape, hashes), pairs }
}

/** The blob that the chosen slivers spell, whether they are true or not. */
export async function decodeMatrix(
  shape: BlobShape,
  axis: Axis,
  { positions, parts: slivers, isSource }: Choice,
  { threads, signal }: CodingOptions,
): Promise<Uint8Array> {
  const blob = unsetBytes(shape.size)
  const place = (bytes: Uint8Array, at: number): void => {
    if (at < blob.length) blob.set(bytes.subarray(0, blob.length - at), at)
  }
  const size = symbolBytes(shape)
  const rowBytes = symbolsPerSliver('primary', shape.shards) * size
  if (axis === 'primary' && isSource) {
    for (const [row, sliver] of slivers.entries()) place(sliver, row * rowBytes)
    return blob
  }

  // The lines to decode cross the slivers: columns for primary slivers, rows for secondary ones.
  const code = codeAlong(otherAxis(axis), shape)
  const lines = symbolsPerSliver(axis, shape.shards)
  const cost = lines * shape.shards * size
  await Promise.all(
    shareOut(lines, cost, threads).map(async ([first, end]) => {
      const input = slivers.map((sliver) => sliver.subarray(first * size, end * size))
      const parameters = { code, positions, lines: end - first, transpose: axis === 'secondary' }
      const { source } = await runJob({ name: 'recoverLines', parameters, input, cost }, signal)
      if (axis === 'secondary') place(source, first * rowBytes)
      else {
        const rows = cut(source, (end - first) * size)
        for (const [row, piece] of rows.entries()) place(piece, row * rowBytes + first * size)
      }
    }),
  )
  return blob
}
