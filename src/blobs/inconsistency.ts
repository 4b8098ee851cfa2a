import { equalBytes } from '../base/bytes.ts'
import { ensure } from '../base/errors.ts'
import { otherAxis, symbolsPerSliver } from '../coding/geometry.ts'
import { hashesOfPair, metadataOf, rootOf } from '../coding/metadata.ts'
import { isTrueSymbol, rebuildSliver } from '../coding/slivers.ts'
import type { InconsistencyProof } from '../generated/blobs.ts'

/**
 * Checks a proof by a trial recovery, with nothing but the number of shards, and returns the id of the
 * blob that it convicts. Every symbol is one that the writer committed to, so the fault is the writer's.
 */
export async function checkInconsistency(
  shards: number,
  proof: InconsistencyProof,
  signal?: AbortSignal,
): Promise<string> {
  const { size, hashes, axis, pair, witnesses } = proof
  const metadata = metadataOf({ shards, size }, hashes)
  const crossing = otherAxis(axis)
  const symbols = new Map(witnesses.map((witness) => [witness.pair, witness.data]))
  const needed = symbolsPerSliver(axis, shards)
  const complete = witnesses.length === needed && symbols.size === needed
  ensure(complete && pair < shards, 'INVALID_INPUT', `A proof needs ${needed} symbols of one sliver`)
  for (const witness of witnesses) {
    const root = rootOf(hashesOfPair(metadata, witness.pair), crossing)
    ensure(
      isTrueSymbol(metadata, crossing, root, pair, witness),
      'INVALID_INPUT',
      "A symbol of the proof is not the writer's",
    )
  }
  const { root } = await rebuildSliver(metadata, axis, symbols, signal)
  ensure(
    !equalBytes(root, rootOf(hashesOfPair(metadata, pair), axis)),
    'INVALID_INPUT',
    'The proof shows no inconsistency',
  )
  return metadata.id
}
