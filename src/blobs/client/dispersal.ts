import { NO_BYTES } from '../../base/bytes.ts'
import { hasCode, HoldfastError, present } from '../../base/errors.ts'
import { inGroupsOf, sum } from '../../base/lists.ts'
import { retrying } from '../../base/retry.ts'
import { Scope, throwIfAborted } from '../../base/signals.ts'
import type { SliverPair } from '../../coding/blob.ts'
import { encodedLength, pairBytes } from '../../coding/geometry.ts'
import type { Registration } from '../../generated/blobs-state.ts'
import { Endorsements } from '../../generated/consensus.ts'
import { Endorsing } from '../../ledger/endorsements.ts'
import type { Committee } from '../../ledger/rules/committee.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import type { Stragglers } from '../../net/stragglers.ts'
import { ACKNOWLEDGEMENT, acknowledgement } from '../ledger/storing.ts'
import { MAX_PAIR_BYTES } from '../limits.ts'
import { type BlobRef, pairOf } from '../metadata.ts'
import { storePairs } from '../protocol.ts'

/** A registered blob, encoded. */
export interface Upload extends BlobRef, Registration {
  hashes: Uint8Array
  pairs: readonly SliverPair[]
}

/** A writer or an upload relay. */
export interface Sender {
  context: ServiceContext
  stragglers: Stragglers
}

const TRIES_PER_MEMBER = 8

/** Sends each member its pairs of some blobs, and gathers their acknowledgements. */
export class Dispersal {
  readonly #sender: Sender
  readonly #committee: Committee
  readonly #uploads: readonly Upload[]

  constructor(sender: Sender, committee: Committee, uploads: readonly Upload[]) {
    this.#sender = sender
    this.#committee = committee
    this.#uploads = uploads
  }

  /** Resolves to a quorum's acknowledgements. With `asksFirst`, members that have their pairs are sent none. */
  async send({ asksFirst }: { asksFirst: boolean }, signal: AbortSignal): Promise<Uint8Array> {
    const { context, stragglers } = this.#sender
    throwIfAborted(signal)
    // Slow members may still be receiving when the writers have gone.
    const sending = new Scope([context.tasks.signal])
    const endorsing = new Endorsing({
      voters: this.#committee,
      verifier: context.signer,
      purpose: ACKNOWLEDGEMENT,
      message: acknowledgement(this.#committee.epoch, this.#uploads),
      ask: (member) => this.#sendTo(member, asksFirst, sending.signal),
    })
    void endorsing.poll.ended.then(() => sending.close())
    try {
      if (!(await endorsing.quorum(signal))) throw await this.#explain(endorsing, signal)
    } catch (error) {
      sending.close()
      throw error
    }
    stragglers.adopt(sending, sum(this.#uploads.map(encodedLength)))
    return Endorsements.encode({ all: endorsing.endorsements })
  }

  /** Resolves to the member's acknowledgement. */
  async #sendTo(member: Uint8Array, asksFirst: boolean, signal: AbortSignal): Promise<Uint8Array> {
    const { network, ledger } = this.#sender.context
    const uploads = this.#uploads
    const send = async (shards: readonly number[]): Promise<Uint8Array> => {
      const blobs = uploads.map((upload) => ({
        blobId: upload.blobId,
        hashes: shards.length > 0 ? upload.hashes : NO_BYTES,
        pairs: shards.map((shard) => ({ shard, ...present(upload.pairs[pairOf(upload, shard)]) })),
      }))
      const request = { epoch: this.#committee.epoch, height: ledger.height, blobs }
      const call = (): Promise<{ signature: Uint8Array }> =>
        network.call(member, storePairs, request, { signal })
      return (await retrying(['BUSY'], TRIES_PER_MEMBER, signal, call)).signature
    }
    const known = asksFirst ? await send([]) : NO_BYTES
    if (known.length > 0) return known

    const perRequest = Math.floor(MAX_PAIR_BYTES / sum(uploads.map(pairBytes)))
    const answers = await Promise.all(inGroupsOf(perRequest, this.#committee.shardsOf(member)).map(send))
    return answers.find(({ length }) => length > 0) ?? NO_BYTES
  }

  async #explain({ poll: { failures }, weight }: Endorsing, signal: AbortSignal): Promise<HoldfastError> {
    const { ledger } = this.#sender.context
    const committee = this.#committee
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
