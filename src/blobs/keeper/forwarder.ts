import { toBase64Url } from '../../base/bytes.ts'
import { decode } from '../../base/codec.ts'
import { ensure } from '../../base/errors.ts'
import { retrying } from '../../base/retry.ts'
import { encodeBlob } from '../../coding/blob.ts'
import type { Registration } from '../../generated/blobs-state.ts'
import { BlobReport, BlobTerms } from '../../generated/blobs.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { Stragglers } from '../../net/stragglers.ts'
import type { Admission, Forwarder } from '../../upload/relay/forwarder.ts'
import { Dispersal, type Sender } from '../client/dispersal.ts'
import { holdings, ownedKey, registeredBlob } from '../ledger/records.ts'
import { UPLOAD_KIND } from '../protocol.ts'

const MAX_COMMITTEES = 3

/** An upload relay's work on a blob: it encodes it, sends the pairs, and hands back a quorum's acknowledgements. */
export class BlobForwarder implements Forwarder {
  readonly kind = UPLOAD_KIND
  readonly #sender: Sender

  constructor(context: ServiceContext) {
    this.#sender = { context, stragglers: new Stragglers(context.network.line) }
  }

  admit(account: Uint8Array, terms: Uint8Array, size: number): Admission {
    const { state } = this.#sender.context.ledger
    const { blobId } = decode(BlobTerms, terms, 'terms')
    const { registeredAt, certifiedEpoch, size: registeredSize } = registeredBlob(state, blobId)
    const id = toBase64Url(blobId)
    const isPaid = holdings.live(state, ownedKey(account, id)) !== undefined
    ensure(isPaid, 'UNAUTHORIZED', 'A relay takes a blob only from a peer that has paid for it')
    ensure(size === registeredSize, 'INVALID_INPUT', 'The blob was registered with another size')
    const asksFirst = certifiedEpoch !== undefined
    return {
      subject: `${id}/${registeredAt}`,
      forward: (bytes, signal) => this.#forward({ blobId, registeredAt }, bytes, asksFirst, signal),
    }
  }

  async #forward(
    blob: Registration,
    bytes: Uint8Array,
    asksFirst: boolean,
    signal: AbortSignal,
  ): Promise<Uint8Array> {
    const { ledger } = this.#sender.context
    const { id, metadata, pairs } = await encodeBlob(bytes, { shards: ledger.genesis.shards, signal })
    ensure(id === toBase64Url(blob.blobId), 'INVALID_INPUT', 'The bytes are not those of the blob')
    const uploads = [{ ...metadata, ...blob, pairs }]
    return retrying(['WRONG_EPOCH'], MAX_COMMITTEES, signal, async () => {
      const { committee } = ledger
      const acknowledgements = await new Dispersal(this.#sender, committee, uploads).send(
        { asksFirst },
        signal,
      )
      return BlobReport.encode({ epoch: committee.epoch, acknowledgements })
    })
  }
}
