import { Limiter } from '../../base/limiter.ts'
import { retrying } from '../../base/retry.ts'
import { encodeBlob, type SliverPair } from '../../coding/blob.ts'
import { type BlobMetadata, blobIdOf, pairTree } from '../../coding/metadata.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { Stragglers } from '../../net/stragglers.ts'
import { blobs, registeredBlob } from '../ledger/records.ts'
import { registerBlob } from '../ledger/storing.ts'
import { isSmall, segmentBytes, segmentsInFlight } from '../limits.ts'
import { Convoy } from './convoy.ts'
import { type Harbour, Shipment, type Stage, type Upload } from './shipment.ts'

export interface EncodedBlob {
  metadata: BlobMetadata
  pairs: readonly SliverPair[]
}

const CONVOY_WAIT_MS = 500
const MAX_COMMITTEES = 8
const MAX_WAITING_SEGMENTS = 4096

/** Writes blobs: register, send the pairs, gather a quorum's acknowledgements, certify. */
export class BlobWriter {
  readonly #harbour: Harbour
  /** Slivers take several times the memory of their blob, so only so many bytes are in that form at once. */
  readonly #encodedBytes: Limiter
  /** The latest shipment for each stage. */
  readonly #loading = new Map<Stage, Shipment>()

  constructor(context: ServiceContext) {
    const segment = segmentBytes(context.ledger.genesis.shards)
    this.#harbour = { context, stragglers: new Stragglers(), convoy: new Convoy(CONVOY_WAIT_MS) }
    this.#encodedBytes = new Limiter(segmentsInFlight(segment) * segment, MAX_WAITING_SEGMENTS * segment)
  }

  /** Resolves to the blob's id at its point of availability. */
  write(bytes: Uint8Array, endEpoch: number, signal: AbortSignal): Promise<Uint8Array> {
    const { shards } = this.#harbour.context.ledger.genesis
    return retrying(['WRONG_EPOCH'], MAX_COMMITTEES, signal, async () => {
      const encode = (): Promise<EncodedBlob> => encodeBlob(bytes, { shards, signal })
      if (isSmall(bytes.length)) return this.writeEncoded(await encode(), endEpoch, signal)
      const release = await this.#encodedBytes.acquire(bytes.length, signal)
      // No variable holds the pairs, so they are garbage while the certificate waits for its block.
      return this.#harbour.convoy
        .travel(encode())
        .then((encoded) => this.writeEncoded(encoded, endEpoch, signal, release))
        .finally(release)
    })
  }

  /** One try, with one committee. */
  async writeEncoded(
    { metadata, pairs }: EncodedBlob,
    endEpoch: number,
    signal: AbortSignal,
    onSent = (): void => undefined,
  ): Promise<Uint8Array> {
    const { ledger } = this.#harbour.context
    const { shards, size, hashes } = metadata
    const { root } = pairTree(metadata)
    const blobId = blobIdOf(size, root)
    const uncertified = blobs.live(ledger.state, metadata.id) ? 'begun' : 'new'
    await ledger.submit(registerBlob, { root, size, endEpoch }, signal)
    const { registeredAt, certifiedEpoch } = registeredBlob(ledger.state, blobId)
    const upload = { blobId, registeredAt, shards, size, hashes, pairs }
    const shipment = this.#shipmentFor(upload, certifiedEpoch === undefined ? uncertified : 'certified')
    return shipment.carry(upload, onSent, signal).then(() => blobId)
  }

  #shipmentFor(upload: Upload, stage: Stage): Shipment {
    const latest = this.#loading.get(stage)
    const shipment = latest?.takes(upload) ? latest : new Shipment(this.#harbour, stage)
    this.#loading.set(stage, shipment)
    return shipment
  }
}
