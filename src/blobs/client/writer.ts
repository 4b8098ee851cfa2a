import { retrying } from '../../base/retry.ts'
import { encodeBlob, type SliverPair } from '../../coding/blob.ts'
import { type BlobMetadata, blobIdOf, pairTree } from '../../coding/metadata.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { Stragglers } from '../../net/stragglers.ts'
import { registeredBlob } from '../ledger/records.ts'
import { registerBlob } from '../ledger/storing.ts'
import { Convoy } from './convoy.ts'
import { type Harbour, Shipment, type Upload } from './shipment.ts'

export interface EncodedBlob {
  metadata: BlobMetadata
  pairs: readonly SliverPair[]
}

const CONVOY_WAIT_MS = 500
const MAX_COMMITTEES = 8

/** Writes blobs: register, send the pairs, gather a quorum's acknowledgements, certify. */
export class BlobWriter {
  readonly #harbour: Harbour
  readonly #encoding = new Convoy(CONVOY_WAIT_MS)
  /** The latest shipment of certified blobs, and of new ones. */
  readonly #loading = new Map<boolean, Shipment>()

  constructor(context: ServiceContext) {
    this.#harbour = { context, stragglers: new Stragglers(), uploading: new Convoy(CONVOY_WAIT_MS) }
  }

  /** Resolves to the blob's id at its point of availability. */
  async write(bytes: Uint8Array, endEpoch: number, signal: AbortSignal): Promise<Uint8Array> {
    const { shards } = this.#harbour.context.ledger.genesis
    const encoded = await this.#encoding.travel(encodeBlob(bytes, { shards, signal }))
    return this.writeEncoded(encoded, endEpoch, signal)
  }

  async writeEncoded(
    { metadata, pairs }: EncodedBlob,
    endEpoch: number,
    signal: AbortSignal,
  ): Promise<Uint8Array> {
    const { ledger } = this.#harbour.context
    const { shards, size, hashes } = metadata
    const { root } = pairTree(metadata)
    const blobId = blobIdOf(size, root)
    await retrying(['WRONG_EPOCH'], MAX_COMMITTEES, signal, async () => {
      await ledger.submit(registerBlob, { root, size, endEpoch }, signal)
      const { registeredAt, certifiedEpoch } = registeredBlob(ledger.state, blobId)
      const upload = { blobId, registeredAt, shards, size, hashes, pairs }
      await this.#shipmentFor(upload, certifiedEpoch !== undefined).carry(upload, signal)
    })
    return blobId
  }

  #shipmentFor(upload: Upload, isKnown: boolean): Shipment {
    const latest = this.#loading.get(isKnown)
    const shipment = latest?.takes(upload) ? latest : new Shipment(this.#harbour, isKnown)
    this.#loading.set(isKnown, shipment)
    return shipment
  }
}
