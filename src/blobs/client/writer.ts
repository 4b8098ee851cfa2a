import { NO_BYTES } from '../../base/bytes.ts'
import { hasCode, HoldfastError, present } from '../../base/errors.ts'
import { range } from '../../base/lists.ts'
import { retrying } from '../../base/retry.ts'
import { Scope } from '../../base/signals.ts'
import { encodeBlob, type SliverPair } from '../../coding/blob.ts'
import { encodedLength, sliverBytes } from '../../coding/geometry.ts'
import { type BlobMetadata, blobIdOf, pairTree } from '../../coding/metadata.ts'
import { Endorsements } from '../../generated/consensus.ts'
import { Endorsing } from '../../ledger/endorsements.ts'
import type { Committee } from '../../ledger/rules/committee.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { Stragglers } from '../../net/stragglers.ts'
import { registeredBlob } from '../ledger/records.ts'
import { ACKNOWLEDGEMENT, acknowledgement, certifyBlob, registerBlob } from '../ledger/storing.ts'
import { MAX_PAIR_BYTES } from '../limits.ts'
import { type BlobRef, pairOf } from '../metadata.ts'
import { storePairs } from '../protocol.ts'
import { Convoy } from './convoy.ts'

export interface EncodedBlob {
  metadata: BlobMetadata
  pairs: readonly SliverPair[]
}

type Upload = EncodedBlob & BlobRef

const CONVOY_WAIT_MS = 500
const MAX_COMMITTEES = 8
const TRIES_PER_MEMBER = 8

/** Writes blobs: register, send the pairs, gather a quorum's acknowledgements, certify. */
export class BlobWriter {
  readonly #context: ServiceContext
  readonly #stragglers = new Stragglers()
  readonly #encoding = new Convoy(CONVOY_WAIT_MS)
  readonly #uploading = new Convoy(CONVOY_WAIT_MS)

  constructor(context: ServiceContext) {
    this.#context = context
  }

  /** Resolves to the blob's id at its point of availability. */
  async write(bytes: Uint8Array, endEpoch: number, signal: AbortSignal): Promise<Uint8Array> {
    const { shards } = this.#context.ledger.genesis
    return this.writeEncoded(
      await this.#encoding.travel(encodeBlob(bytes, { shards, signal })),
      endEpoch,
      signal,
    )
  }

  async writeEncoded(
    { metadata, pairs }: EncodedBlob,
    endEpoch: number,
    signal: AbortSignal,
  ): Promise<Uint8Array> {
    const { shards, size } = metadata
    const { root } = pairTree(metadata)
    const upload = { metadata, pairs, shards, size, blobId: blobIdOf(size, root) }
    await retrying(['WRONG_EPOCH'], MAX_COMMITTEES, signal, async () => {
      await this.#context.ledger.submit(registerBlob, { root, size, endEpoch }, signal)
      await this.#certify(upload, signal)
    })
    return upload.blobId
  }

  /** Throws `WRONG_EPOCH` if the committee changes meanwhile. */
  async #certify(upload: Upload, signal: AbortSignal): Promise<void> {
    const { ledger, signer, tasks } = this.#context
    const { committee } = ledger
    const { epoch } = committee
    const { blobId } = upload
    const { registeredAt, certifiedEpoch } = registeredBlob(ledger.state, blobId)
    const isKnown = certifiedEpoch !== undefined
    // The uploads may outlive this call, so they do not end with the caller's signal.
    const sending = new Scope([tasks.signal])
    const endorsing = new Endorsing({
      voters: committee,
      verifier: signer,
      purpose: ACKNOWLEDGEMENT,
      message: acknowledgement(epoch, registeredAt, blobId),
      ask: (member) => this.#sendTo(member, committee, upload, isKnown, sending.signal),
    })
    void endorsing.finished.then(() => sending.close())
    try {
      if (!(await this.#uploading.travel(endorsing.quorum(signal))))
        throw await this.#explain(endorsing, committee, signal)
      const acknowledgements = Endorsements.encode({ all: endorsing.endorsements })
      if (!isKnown)
        await ledger.submit(certifyBlob, { blobId, registeredAt, epoch, acknowledgements }, signal)
    } catch (error) {
      sending.close()
      throw error
    }
    this.#stragglers.adopt(sending, encodedLength(upload))
  }

  /** Resolves to the member's acknowledgement. For a known blob, pairs go only to a member that lacks them. */
  async #sendTo(
    member: Uint8Array,
    committee: Committee,
    upload: Upload,
    isKnown: boolean,
    signal: AbortSignal,
  ): Promise<Uint8Array> {
    const { network, ledger } = this.#context
    const send = async (shards: readonly number[]): Promise<Uint8Array> => {
      const request = {
        blobId: upload.blobId,
        epoch: committee.epoch,
        height: ledger.height,
        hashes: shards.length > 0 ? upload.metadata.hashes : NO_BYTES,
        pairs: shards.map((shard) => ({ shard, ...present(upload.pairs[pairOf(upload, shard)]) })),
      }
      const call = (): Promise<{ signature: Uint8Array }> =>
        network.call(member, storePairs, request, { signal })
      return (await retrying(['BUSY'], TRIES_PER_MEMBER, signal, call)).signature
    }
    const known = isKnown ? await send([]) : NO_BYTES
    if (known.length > 0) return known

    const shards = committee.shardsOf(member)
    const perRequest = Math.floor(
      MAX_PAIR_BYTES / (sliverBytes('primary', upload) + sliverBytes('secondary', upload)),
    )
    const batches = range(Math.ceil(shards.length / perRequest)).map((at) =>
      shards.slice(at * perRequest, (at + 1) * perRequest),
    )
    return (await Promise.all(batches.map(send))).find(({ length }) => length > 0) ?? NO_BYTES
  }

  async #explain(
    { failures, weight }: Endorsing,
    committee: Committee,
    signal: AbortSignal,
  ): Promise<HoldfastError> {
    const { ledger } = this.#context
    await ledger.refresh(signal)
    if (ledger.committee !== committee)
      return new HoldfastError('WRONG_EPOCH', 'The committee keeps changing; try again')
    const counts = `${weight} of ${committee.totalWeight} shards took the blob, and ${committee.quorum} are needed`
    const full = [...failures].filter(([, error]) => hasCode(error, 'NO_SPACE')).map(([member]) => member)
    return weight + committee.weightOf(full) >= committee.quorum
      ? new HoldfastError(
          'NO_SPACE',
          `The committee is full: only ${counts}; delete something or add capacity`,
        )
      : new HoldfastError('UNAVAILABLE', `Only ${counts}; try again later`, {
          cause: new AggregateError(failures.values()),
        })
  }
}
