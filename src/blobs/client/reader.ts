import { fromBase64Url, toBase64Url } from '../../base/bytes.ts'
import { required } from '../../base/codec.ts'
import { discard } from '../../base/discard.ts'
import { ensure, hasCode, HoldfastError, present } from '../../base/errors.ts'
import { range } from '../../base/lists.ts'
import { atMost, scoped } from '../../base/signals.ts'
import { decodeBlob, FalseSliversError } from '../../coding/blob.ts'
import { type Axis, isSystematic, sliverBytes, sliversNeeded } from '../../coding/geometry.ts'
import type { BlobMetadata } from '../../coding/metadata.ts'
import { trueSlivers } from '../../coding/slivers.ts'
import { SliverAxis } from '../../generated/blobs.ts'
import { CHALLENGE_DEADLINE_FACTOR } from '../../ledger/membership.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { Experience, Gatherer } from '../../net/hedging.ts'
import { type Holder, holdersOf, keptBlob, type KeptBlob } from '../holders.ts'
import { findInconsistency, reportToCommittee } from '../inconsistency.ts'
import { isChallenged } from '../ledger/challenges.ts'
import { blobs, registeredBlob } from '../ledger/records.ts'
import { MetadataCollector, pairOf } from '../metadata.ts'
import { readSliver } from '../protocol.ts'

/** Why slivers of one axis did not give the blob. */
interface Shortfall {
  got: number
  needed: number
  busy: boolean
}

const MIN_PATIENCE_MS = 150
const VERDICT_WAIT_MS = 2000
const RETRY_PAUSE_MS = 500
const RETRIES_WHEN_BUSY = 6

/** Reads blobs. What it returns has been encoded again and gives the id that was asked for. */
export class BlobReader {
  readonly #context: ServiceContext
  readonly #experience: Experience

  constructor(context: ServiceContext) {
    this.#context = context
    this.#experience = new Experience(MIN_PATIENCE_MS, context.network.reputation)
  }

  async read(blobId: Uint8Array, signal: AbortSignal): Promise<Uint8Array> {
    const { ledger } = this.#context
    const { genesis } = ledger
    const giveUpAt = performance.now() + (CHALLENGE_DEADLINE_FACTOR + 1) * genesis.challengeMs + 60_000
    let blob = await ledger.lookUp(() => keptBlob(ledger, blobId), signal)
    for (let busyRetries = 0; ;) {
      const { number, phase } = ledger.epoch
      const outcome = await this.#attempt(blob, signal)
      if (outcome instanceof Uint8Array) return outcome

      // The ledger may know why: a deletion, a challenge, a new committee.
      await ledger.refresh(signal)
      blob = keptBlob(ledger, blobId)
      const hasMovedOn = (): boolean => ledger.epoch.number !== number || ledger.epoch.phase !== phase
      const hopeful =
        hasMovedOn() ||
        (outcome.busy && (isChallenged(ledger.state, genesis, blobId) || busyRetries++ < RETRIES_WHEN_BUSY))
      if (!hopeful || performance.now() > giveUpAt) {
        const counts = `${outcome.got} of its ${blob.shards} shards gave a sliver, and ${outcome.needed} true ones are needed`
        throw new HoldfastError(
          'UNAVAILABLE',
          `Cannot read blob ${toBase64Url(blobId)}: ${counts}; try again later`,
        )
      }
      await atMost(RETRY_PAUSE_MS, signal, (limited) => ledger.updates.until(hasMovedOn, limited))
    }
  }

  async #attempt(blob: KeptBlob, signal: AbortSignal): Promise<Uint8Array | Shortfall> {
    const readAxis = (axis: Axis): Promise<Uint8Array | Shortfall> =>
      scoped([signal], (inner) => this.#readAxis(blob, axis, inner))
    if (this.#context.ledger.genesis.strictChallenges) return readAxis('secondary')
    const primary = await readAxis('primary')
    if (primary instanceof Uint8Array || primary.busy) return primary
    const secondary = await readAxis('secondary')
    return secondary instanceof Uint8Array ? secondary : primary
  }

  async #readAxis(blob: KeptBlob, axis: Axis, signal: AbortSignal): Promise<Uint8Array | Shortfall> {
    const { ledger, network } = this.#context
    const needed = sliversNeeded(axis, blob.shards)
    const since = performance.now()
    const collector = new MetadataCollector(blob)
    // Two holders may answer for one shard, and only one of them truly, so every answer is kept.
    let answers: { pair: number; peer: Uint8Array; sliver: Uint8Array }[] = []
    const slivers = (): Map<number, Uint8Array> => new Map(answers.map(({ pair, sliver }) => [pair, sliver]))
    const needsDecoding = (shard: number): number =>
      Number(!isSystematic(axis, pairOf(blob, shard), blob.shards))

    const gatherer = new Gatherer<Holder>({
      sources: holdersOf(
        ledger,
        blob,
        range(blob.shards).sort((a, b) => needsDecoding(a) - needsDecoding(b)),
      ),
      experience: this.#experience,
      line: network.line,
      signal,
      async ask({ peer, shard }) {
        const request = { blobId: blob.blobId, shard, axis: SliverAxis[axis], height: 0 }
        const { sliver, metadata } = await network.call(peer, readSliver, request, { signal, since })
        ensure(sliver.length === sliverBytes(axis, blob), 'INVALID_INPUT', 'A sliver has the wrong length')
        await collector.add(shard, required(metadata, 'metadata'))
        answers.push({ pair: pairOf(blob, shard), peer, sliver })
      },
    })

    while (await gatherer.until(() => Math.max(needed - slivers().size, collector.missing))) {
      const tried = slivers()
      try {
        const given = axis === 'primary' ? { primary: tried } : { secondary: tried }
        const bytes = await decodeBlob(present(collector.metadata), given, { signal })
        for (const { sliver } of answers) discard(sliver)
        return bytes
      } catch (error) {
        if (hasCode(error, 'INCONSISTENT'))
          await this.#denounce(present(collector.metadata), axis, tried, signal)
        if (!(error instanceof FalseSliversError)) throw error
        const lies = answers.filter(
          ({ pair, sliver }) => error.pairs.includes(pair) && tried.get(pair) === sliver,
        )
        for (const { peer } of lies) this.#experience.noteFalse(peer)
        answers = answers.filter((answer) => !lies.includes(answer))
      }
    }
    return {
      got: slivers().size,
      needed,
      busy: gatherer.failures.some(({ error }) => hasCode(error, 'BUSY')),
    }
  }

  /** Gives the members a proof, and throws the ledger's verdict, which points to it, if that comes soon. */
  async #denounce(
    metadata: BlobMetadata,
    axis: Axis,
    slivers: Map<number, Uint8Array>,
    signal: AbortSignal,
  ): Promise<void> {
    const { ledger } = this.#context
    const trueOnes = await trueSlivers(metadata, axis, slivers, signal)
    const proof = await findInconsistency(metadata, axis, trueOnes, signal)
    if (proof === undefined) return
    reportToCommittee(this.#context, proof)
    const isCondemned = (): boolean => blobs.get(ledger.state, metadata.id)?.condemnedAt !== 0
    await atMost(VERDICT_WAIT_MS, signal, (limited) => ledger.updates.until(isCondemned, limited))
    registeredBlob(ledger.state, present(fromBase64Url(metadata.id)))
  }
}
