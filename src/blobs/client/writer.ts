import { Limiter } from '../../base/limiter.ts'
import { retrying } from '../../base/retry.ts'
import { encodeBlob, type SliverPair } from '../../coding/blob.ts'
import type { BlobMetadata } from '../../coding/metadata.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { Stragglers } from '../../net/stragglers.ts'
import type { Route } from '../../upload/client/uploader.ts'
import type { Payment } from '../../upload/parts.ts'
import { isSmall, segmentBytes, segmentsInFlight } from '../limits.ts'
import { Convoy } from './convoy.ts'
import type { Upload } from './dispersal.ts'
import { register } from './registration.ts'
import { writeThroughRelay } from './relayed.ts'
import { type Harbour, Shipment, type Stage } from './shipment.ts'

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
    this.#harbour = {
      context,
      stragglers: new Stragglers(context.network.line),
      convoy: new Convoy(CONVOY_WAIT_MS),
    }
    this.#encodedBytes = new Limiter(segmentsInFlight(segment) * segment, MAX_WAITING_SEGMENTS * segment)
  }

  /** Resolves to the blob's id at its point of availability. Without a `route` it sends the pairs itself. */
  write(bytes: Uint8Array, pay: Payment, signal: AbortSignal, route?: Route): Promise<Uint8Array> {
    const { context } = this.#harbour
    return retrying(['WRONG_EPOCH'], MAX_COMMITTEES, signal, async () => {
      const direct = (): Promise<Uint8Array> => this.#writeDirectly(bytes, pay, signal)
      return route === undefined
        ? direct()
        : writeThroughRelay(context, { bytes, pay, route, direct }, signal)
    })
  }

  /** One try, with one committee. */
  async writeEncoded(
    { metadata, pairs }: EncodedBlob,
    pay: Payment,
    signal: AbortSignal,
    onSent = (): void => undefined,
  ): Promise<Uint8Array> {
    const { shards, size, hashes } = metadata
    const { stage, ...registration } = await register(this.#harbour.context.ledger, metadata, pay, signal)
    const upload = { ...registration, shards, size, hashes, pairs }
    return this.#shipmentFor(upload, stage)
      .carry(upload, onSent, signal)
      .then(() => registration.blobId)
  }

  async #writeDirectly(bytes: Uint8Array, pay: Payment, signal: AbortSignal): Promise<Uint8Array> {
    const { shards } = this.#harbour.context.ledger.genesis
    const encode = (): Promise<EncodedBlob> => encodeBlob(bytes, { shards, signal })
    if (isSmall(bytes.length)) return this.writeEncoded(await encode(), pay, signal)
    const release = await this.#encodedBytes.acquire(bytes.length, signal)
    // No variable holds the pairs, so they are garbage while the certificate waits for its block.
    return this.#harbour.convoy
      .travel(encode())
      .then((encoded) => this.writeEncoded(encoded, pay, signal, release))
      .finally(release)
  }

  #shipmentFor(upload: Upload, stage: Stage): Shipment {
    const latest = this.#loading.get(stage)
    const shipment = latest?.takes(upload) ? latest : new Shipment(this.#harbour, stage)
    this.#loading.set(stage, shipment)
    return shipment
  }
}
