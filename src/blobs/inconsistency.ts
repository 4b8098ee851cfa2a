import { equalBytes } from '../base/bytes.ts'
import { ensure, present } from '../base/errors.ts'
import { range } from '../base/lists.ts'
import { type Axis, otherAxis, sliversNeeded, symbolsPerSliver } from '../coding/geometry.ts'
import { type BlobMetadata, hashesOfPair, metadataOf, rootOf } from '../coding/metadata.ts'
import { crossingSymbols, isTrueSymbol, rebuildSliver } from '../coding/slivers.ts'
import { type InconsistencyProof, SliverAxis } from '../generated/blobs.ts'
import type { ServiceContext } from '../ledger/service.ts'
import { reportInconsistency } from './protocol.ts'

/**
 * Checks a proof by a trial recovery, with nothing but the number of shards, and throws unless it convicts
 * its blob. Every symbol is one that the writer committed to, so the fault is the writer's.
 */
export async function checkInconsistency(
  shards: number,
  proof: InconsistencyProof,
  signal?: AbortSignal,
): Promise<void> {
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
}

/**
 * Builds a proof from enough true slivers of one axis. They determine every crossing sliver, and those
 * determine this axis in turn, so a wrong root must turn up. Only wrong padding leaves no proof.
 */
export async function findInconsistency(
  metadata: BlobMetadata,
  axis: Axis,
  slivers: ReadonlyMap<number, Uint8Array>,
  signal: AbortSignal,
): Promise<InconsistencyProof | undefined> {
  const { shards, size, hashes } = metadata
  let known = [...slivers]
  for (const from of [axis, otherAxis(axis)]) {
    const to = otherAxis(from)
    const extending = known.slice(0, sliversNeeded(from, shards)).map(async ([pair, sliver]) => ({
      pair,
      symbols: await crossingSymbols(metadata, from, sliver, range(shards), signal),
    }))
    const extended = await Promise.all(extending)
    known = []
    for (const target of range(shards)) {
      const witnesses = extended.map(({ pair, symbols }) => ({ pair, ...present(symbols[target]) }))
      const { sliver, root } = await rebuildSliver(
        metadata,
        to,
        new Map(witnesses.map(({ pair, data }) => [pair, data])),
        signal,
      )
      if (!equalBytes(root, rootOf(hashesOfPair(metadata, target), to)))
        return { size, hashes, axis: SliverAxis[to], pair: target, witnesses }
      known.push([target, sliver])
    }
  }
  return undefined
}

/** Each member checks the proof, and attests to it on the ledger. */
export function reportToCommittee(
  { ledger, network, tasks }: ServiceContext,
  proof: InconsistencyProof,
): void {
  for (const { key } of ledger.committee.members) {
    tasks.spawn('reporting an inconsistent blob', () => network.call(key, reportInconsistency, proof))
  }
}
