import { equalBytes } from '../../base/bytes.ts'
import { ensure, hasCode, HoldfastError, present } from '../../base/errors.ts'
import { range, shuffled } from '../../base/lists.ts'
import { scoped, throwIfAborted } from '../../base/signals.ts'
import type { SliverPair } from '../../coding/blob.ts'
import { type Axis, otherAxis, symbolsPerSliver } from '../../coding/geometry.ts'
import { type BlobMetadata, hashesOfPair, rootOf } from '../../coding/metadata.ts'
import {
  crossingSymbols,
  isTruePair,
  isTrueSymbol,
  type ProvenSymbol,
  rebuildSliver,
} from '../../coding/slivers.ts'
import { SliverAxis } from '../../generated/blobs.ts'
import { Experience, Gatherer } from '../../net/hedging.ts'
import { whenSlow } from '../../net/slowness.ts'
import { type Holder, holdersOf, type KeptBlob } from '../holders.ts'
import { reportToCommittee } from '../inconsistency.ts'
import { divideMetadata, MetadataCollector, pairOf } from '../metadata.ts'
import { readMetadata, recoverSymbols, transferPair } from '../protocol.ts'
import type { KeeperParts } from './parts.ts'
import { SymbolFetcher } from './symbols.ts'

/** One pair being recovered. */
interface Job {
  blob: KeptBlob
  metadata: BlobMetadata
  shard: number
  pair: Partial<SliverPair>
  signal: AbortSignal
}

// Longer than a reader's: nobody waits for a recovery, and each hedge costs traffic.
const MIN_PATIENCE_MS = 2000
const TRANSFER_PATIENCE_MS = 6000

/** Gets this member's missing pairs: from their last holder, or else symbol by symbol. */
export class Recovery {
  readonly #parts: KeeperParts
  readonly #fetcher: SymbolFetcher
  readonly #helpers: Experience
  readonly #lastHolders = new Experience(MIN_PATIENCE_MS)

  constructor(parts: KeeperParts) {
    this.#parts = parts
    this.#helpers = new Experience(MIN_PATIENCE_MS, parts.network.reputation)
    this.#fetcher = new SymbolFetcher(parts, recoverSymbols)
  }

  /** Throws `NOT_FOUND` if so many holders deny having the blob that it is lost, and `UNAVAILABLE` if it may not be. */
  async recover(blob: KeptBlob, shards: readonly number[], signal: AbortSignal): Promise<void> {
    const { slivers } = this.#parts
    const metadata = await scoped([signal], (inner) => this.#fetchMetadata(blob, inner))
    const keptFor = await divideMetadata(blob, metadata)
    const failures: unknown[] = []
    for (const shard of shards) {
      const pair = {
        primary: await slivers.sliver(blob.blobId, shard, 'primary'),
        secondary: await slivers.sliver(blob.blobId, shard, 'secondary'),
      }
      const hadNothing = !pair.primary && !pair.secondary
      await this.#complete({ blob, metadata, shard, pair, signal }).catch((error: unknown) =>
        failures.push(error),
      )
      if (hadNothing && !pair.primary && !pair.secondary) continue
      // Half a pair is kept too: others may need its symbols before they can help with the rest.
      await slivers.exclusively(blob.blobId, async () => {
        if (!(await slivers.isWhole(blob.blobId, shard)))
          await slivers.put(blob.blobId, shard, pair, keptFor(shard))
      })
    }
    if (failures.length > 0) throw failures.find((error) => !hasCode(error, 'NOT_FOUND')) ?? failures[0]
  }

  async #complete(job: Job): Promise<void> {
    const { pair } = job
    if (!pair.primary && !pair.secondary) Object.assign(pair, await this.#transfer(job))
    const rebuild = async (axis: Axis): Promise<void> => {
      pair[axis] ??= await scoped([job.signal], (signal) => this.#rebuild({ ...job, signal }, axis))
    }
    // The secondary goes first, since any f + 1 honest holders suffice for it.
    try {
      await rebuild('secondary')
    } catch (error) {
      if (!hasCode(error, 'NOT_FOUND')) throw error
      await rebuild('primary')
      return rebuild('secondary')
    }
    // With the secondary in hand the blob is not lost: those who denied may have theirs soon.
    await rebuild('primary').catch((error: unknown) => {
      throw hasCode(error, 'NOT_FOUND') ? new HoldfastError('UNAVAILABLE', error.message) : error
    })
  }

  async #transfer({ blob, metadata, shard, signal }: Job): Promise<SliverPair | undefined> {
    const { ledger, network } = this.#parts
    const peer = ledger.previousCommittee.holderOf(shard)
    const hasMoved = blob.certifiedEpoch < ledger.epoch.number && !equalBytes(peer, network.self)
    if (!hasMoved || this.#lastHolders.doubts(peer)) return undefined
    try {
      const request = { blobId: blob.blobId, shard, axis: SliverAxis.primary, height: ledger.height }
      const { primary, secondary } = await scoped(
        [signal],
        (inner) => network.call(peer, transferPair, request, { signal: inner }),
        { ms: TRANSFER_PATIENCE_MS, while: 'taking over a pair', timer: whenSlow(network.line, peer) },
      )
      const isTrue = await isTruePair(metadata, pairOf(blob, shard), { primary, secondary }, signal)
      ensure(isTrue, 'INVALID_INPUT', 'The pair is false')
      return { primary, secondary }
    } catch (error) {
      throwIfAborted(signal)
      if (!hasCode(error, 'NOT_FOUND', 'BUSY')) this.#lastHolders.noteSlow(peer)
      return undefined
    }
  }

  async #rebuild(job: Job, axis: Axis): Promise<Uint8Array> {
    const { blob, metadata, shard, signal } = job
    const ownPair = pairOf(blob, shard)
    const crossing = otherAxis(axis)
    const needed = symbolsPerSliver(axis, blob.shards)
    const symbols = new Map<number, ProvenSymbol>()
    const ownCrossing = job.pair[crossing]
    if (ownCrossing !== undefined) {
      symbols.set(
        ownPair,
        present((await crossingSymbols(blob, crossing, ownCrossing, [ownPair], signal))[0]),
      )
    }

    const gatherer = this.#gatherer(blob, signal, async (holder) => {
      const helperPair = pairOf(blob, holder.shard)
      if (symbols.has(helperPair)) return
      const symbol = await this.#fetcher.fetch(blob, holder, crossing, shard, signal)
      const isTrue = isTrueSymbol(
        blob,
        crossing,
        rootOf(hashesOfPair(metadata, helperPair), crossing),
        ownPair,
        symbol,
      )
      if (!isTrue) this.#helpers.noteFalse(holder.peer)
      ensure(isTrue, 'INVALID_INPUT', 'A recovery symbol is false')
      symbols.set(helperPair, symbol)
    })
    if (!(await gatherer.until(() => needed - symbols.size)))
      throw shortfall(gatherer, needed - symbols.size, 'symbols')

    const witnesses = [...symbols].slice(0, needed).map(([pair, { data, proof }]) => ({ pair, data, proof }))
    const { sliver, root } = await rebuildSliver(
      blob,
      axis,
      new Map(witnesses.map(({ pair, data }) => [pair, data])),
      signal,
    )
    if (equalBytes(root, rootOf(hashesOfPair(metadata, ownPair), axis))) return sliver

    reportToCommittee(this.#parts, {
      size: blob.size,
      hashes: metadata.hashes,
      axis: SliverAxis[axis],
      pair: ownPair,
      witnesses,
    })
    throw new HoldfastError('INCONSISTENT', `The writer of blob ${metadata.id} encoded it wrongly`)
  }

  async #fetchMetadata(blob: KeptBlob, signal: AbortSignal): Promise<BlobMetadata> {
    const collector = new MetadataCollector(blob)
    const gatherer = this.#gatherer(blob, signal, async ({ peer, shard }) => {
      const request = { blobId: blob.blobId, shard, axis: SliverAxis.primary, height: 0 }
      await collector.add(shard, await this.#parts.network.call(peer, readMetadata, request, { signal }))
    })
    await gatherer.until(() => collector.missing)
    if (collector.metadata === undefined) throw shortfall(gatherer, collector.missing, 'shares of metadata')
    return collector.metadata
  }

  /** Helpers are picked at random, to spread the load. */
  #gatherer(blob: KeptBlob, signal: AbortSignal, ask: (holder: Holder) => Promise<void>): Gatherer<Holder> {
    const { ledger, network } = this.#parts
    const sources = holdersOf(ledger, blob, shuffled(range(blob.shards)))
    return new Gatherer<Holder>({ sources, ask, experience: this.#helpers, line: network.line, signal })
  }
}

function shortfall({ failures }: Gatherer<Holder>, missing: number, what: string): HoldfastError {
  const unsure = failures.filter(({ error }) => !hasCode(error, 'NOT_FOUND', 'INVALID_INPUT'))
  const lost = new Set(unsure.map(({ source }) => source.shard)).size < missing
  return new HoldfastError(lost ? 'NOT_FOUND' : 'UNAVAILABLE', `A recovery lacks ${missing} ${what}`)
}
