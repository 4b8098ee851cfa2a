// What a member does with its own slivers: check them, help others with symbols, and rebuild them.
import { equalBytes } from '../base/bytes.ts'
import { ensure, present } from '../base/errors.ts'
import { sum } from '../base/lists.ts'
import { cut } from './buffers.ts'
import {
  type Axis,
  type BlobShape,
  checkPair,
  checkShape,
  lineOfPair,
  otherAxis,
  sliverBytes,
  symbolBytes,
  symbolsPerSliver,
} from './geometry.ts'
import type { Code } from './jobs/lines.ts'
import { DIGEST_BYTES, MerkleTree, rootFromProof } from './merkle.ts'
import { type BlobMetadata, hashesOfPair, rootOf } from './metadata.ts'
import { costOf, runJob } from './pool.ts'
import { recoverLine } from './shares.ts'

export interface SliverPair {
  primary: Uint8Array
  secondary: Uint8Array
}

export interface ProvenSymbol {
  data: Uint8Array
  proof: Uint8Array
}

/** The code that extends a sliver to its whole row or column. */
export function codeAlong(axis: Axis, shape: BlobShape): Code {
  return {
    needed: symbolsPerSliver(axis, shape.shards),
    total: shape.shards,
    symbolBytes: symbolBytes(shape),
  }
}

export function hasSliverLength(shape: BlobShape, axis: Axis, sliver: Uint8Array): boolean {
  return sliver instanceof Uint8Array && sliver.length === sliverBytes(axis, shape)
}

function checkSliver(shape: BlobShape, axis: Axis, sliver: Uint8Array): void {
  checkShape(shape)
  ensure(
    hasSliverLength(shape, axis, sliver),
    'INVALID_INPUT',
    `A ${axis} sliver of this blob must have ${sliverBytes(axis, shape)} bytes`,
  )
}

/** The Merkle roots of some slivers, joined. */
async function sliverRoots(
  shape: BlobShape,
  slivers: [Axis, Uint8Array][],
  signal?: AbortSignal,
): Promise<Uint8Array> {
  for (const [axis, sliver] of slivers) checkSliver(shape, axis, sliver)
  const codes = slivers.map(([axis]) => codeAlong(axis, shape))
  const input = slivers.map(([, sliver]) => sliver)
  const cost = sum(codes.map((code) => costOf(code.total, code.symbolBytes)))
  return (await runJob({ name: 'hashSlivers', parameters: codes, input, cost }, signal)).roots
}

/** The 64 bytes that the metadata must hold for this pair. */
export async function pairHashes(
  shape: BlobShape,
  pair: SliverPair,
  signal?: AbortSignal,
): Promise<Uint8Array> {
  const axes = ['primary', 'secondary'] as const
  return sliverRoots(
    shape,
    axes.map((axis) => [axis, pair[axis]]),
    signal,
  )
}

export async function isTruePair(
  metadata: BlobMetadata,
  index: number,
  pair: SliverPair,
  signal?: AbortSignal,
): Promise<boolean> {
  return equalBytes(await pairHashes(metadata, pair, signal), hashesOfPair(metadata, index))
}

/** Checks them one at a time, so that a flood of false slivers cannot crowd others out of the pool. */
export async function trueSlivers(
  metadata: BlobMetadata,
  axis: Axis,
  byPair: ReadonlyMap<number, Uint8Array>,
  signal?: AbortSignal,
): Promise<Map<number, Uint8Array>> {
  const trueOnes = new Map<number, Uint8Array>()
  for (const [pair, sliver] of byPair) {
    const root = await sliverRoots(metadata, [[axis, sliver]], signal)
    if (equalBytes(root, rootOf(hashesOfPair(metadata, pair), axis))) trueOnes.set(pair, sliver)
  }
  return trueOnes
}

/** The symbols that a sliver of `axis` shares with the targets' slivers of the other axis, proved under its root. */
export async function crossingSymbols(
  shape: BlobShape,
  axis: Axis,
  sliver: Uint8Array,
  targetPairs: readonly number[],
  signal?: AbortSignal,
): Promise<ProvenSymbol[]> {
  const { shards } = shape
  checkSliver(shape, axis, sliver)
  for (const pair of targetPairs) checkPair(pair, shards)
  const code = codeAlong(axis, shape)
  const positions = targetPairs.map((pair) => lineOfPair(otherAxis(axis), pair, shards))
  const cost = costOf(shards, code.symbolBytes)
  const { symbols, leaves } = await runJob(
    { name: 'proveSymbols', parameters: { code, positions }, input: [sliver], cost },
    signal,
  )
  const tree = new MerkleTree(cut(leaves, DIGEST_BYTES), { hashed: true })
  return positions.map((position, index) => ({ data: present(symbols[index]), proof: tree.proof(position) }))
}

/** `axis` and `sliverRoot` are those of the helper's sliver. Hostile input gives `false`, never an error. */
export function isTrueSymbol(
  shape: BlobShape,
  axis: Axis,
  sliverRoot: Uint8Array,
  targetPair: number,
  { data, proof }: ProvenSymbol,
): boolean {
  if (!(data instanceof Uint8Array && proof instanceof Uint8Array)) return false
  if (data.length !== symbolBytes(shape)) return false
  const root = rootFromProof(data, lineOfPair(otherAxis(axis), targetPair, shape.shards), shape.shards, proof)
  return root !== undefined && equalBytes(root, sliverRoot)
}

/**
 * Rebuilds a sliver of `axis` from symbols by helper pair. If the symbols were true and `root` is
 * not the one in the metadata, the blob's writer encoded it wrongly.
 */
export async function rebuildSliver(
  shape: BlobShape,
  axis: Axis,
  symbols: ReadonlyMap<number, Uint8Array>,
  signal?: AbortSignal,
): Promise<{ sliver: Uint8Array; root: Uint8Array }> {
  checkShape(shape)
  const byPosition = byLine(otherAxis(axis), symbols, shape.shards)
  const sliver = await recoverLine(codeAlong(axis, shape), byPosition, 'recovery symbols', signal)
  return { sliver, root: await sliverRoots(shape, [[axis, sliver]], signal) }
}

/** Keys by row or column what was keyed by pair. */
export function byLine<T>(axis: Axis, byPair: ReadonlyMap<number, T>, shards: number): Map<number, T> {
  return new Map([...byPair].map(([pair, value]) => [lineOfPair(axis, pair, shards), value]))
}
