import { setImmediate as nextTurn } from 'node:timers/promises'
import { NO_BYTES, toBase64Url } from '../../base/bytes.ts'
import { deferred } from '../../base/deferred.ts'
import { hasCode, HoldfastError, present } from '../../base/errors.ts'
import { inGroupsOf, sum } from '../../base/lists.ts'
import { retrying } from '../../base/retry.ts'
import { abortable, Scope, throwIfAborted } from '../../base/signals.ts'
import type { SliverPair } from '../../coding/blob.ts'
import { encodedLength, pairBytes } from '../../coding/geometry.ts'
import type { Registration } from '../../generated/blobs-state.ts'
import { Endorsements } from '../../generated/consensus.ts'
import { Endorsing } from '../../ledger/endorsements.ts'
import type { Committee } from '../../ledger/rules/committee.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import type { Stragglers } from '../../net/stragglers.ts'
import { blobs } from '../ledger/records.ts'
import { ACKNOWLEDGEMENT, acknowledgement, certifyBlobs } from '../ledger/storing.ts'
import { fitOneShipment, isSmall, MAX_PAIR_BYTES } from '../limits.ts'
import { type BlobRef, pairOf } from '../metadata.ts'
import { storePairs } from '../protocol.ts'
import type { Convoy } from './convoy.ts'

/** A registered blob, encoded. */
export interface Upload extends BlobRef, Registration {
  hashes: Uint8Array
  pairs: readonly SliverPair[]
}

/** A writer's means, which all its shipments share. */
export interface Harbour {
  context: ServiceContext
  stragglers: Stragglers
  convoy: Convoy
}

/** How far earlier writes have brought a blob. Unless it is `new`, members are first asked whether they lack it. */
export type Stage = 'new' | 'begun' | 'certified'

const TRIES_PER_MEMBER = 8

/** Blobs that go to the committee together, for one signature from each member and one certificate. */
export class Shipment {
  readonly #harbour: Harbour
  readonly #committee: Committee
  readonly #stage: Stage
  readonly #uploads: Upload[] = []
  readonly #acknowledged = deferred()
  readonly #certified = deferred()
  readonly #wanted: Scope
  #waiting = 0
  #hasLeft = false

  /** It leaves in the next turn of the event loop, with whatever has been added by then. */
  constructor(harbour: Harbour, stage: Stage) {
    this.#harbour = harbour
    this.#committee = harbour.context.ledger.committee
    this.#stage = stage
    this.#wanted = new Scope([harbour.context.tasks.signal])
    setImmediate(() => this.#certified.resolve(this.#deliver().finally(this.#acknowledged.resolve)))
  }

  takes(upload: Upload): boolean {
    return !this.#hasLeft && !this.#wanted.signal.aborted && fitOneShipment([...this.#uploads, upload])
  }

  /** `onSent` is called once the pairs are no longer needed. Throws `WRONG_EPOCH` if the write must begin again. */
  carry(upload: Upload, onSent: () => void, signal: AbortSignal): Promise<void> {
    this.#uploads.push(upload)
    this.#waiting++
    void this.#acknowledged.promise.then(onSent)
    return abortable(this.#certified.promise, signal).finally(() => {
      if (--this.#waiting === 0) this.#wanted.close()
    })
  }

  async #deliver(): Promise<void> {
    const { context, convoy } = this.#harbour
    const { signal } = this.#wanted
    const blobs = this.#uploads.map(({ blobId, registeredAt }) => ({ blobId, registeredAt }))
    this.#hasLeft = true
    try {
      const isLight = this.#uploads.every(({ size }) => isSmall(size))
      const sent = this.#send(this.#uploads.splice(0), signal)
      const acknowledgements = await (isLight ? sent : convoy.travel(sent))
      const certificate = { blobs, epoch: this.#committee.epoch, acknowledgements }
      if (this.#stage !== 'certified') await context.ledger.submit(certifyBlobs, certificate, signal)
    } catch (error) {
      if (blobs.every((blob) => this.#isStillRegistered(blob))) throw error
      throw new HoldfastError('WRONG_EPOCH', 'A blob was deleted while it was being stored; try again')
    }
  }

  /** Resolves to a quorum's acknowledgements. */
  async #send(uploads: Upload[], signal: AbortSignal): Promise<Uint8Array> {
    const { context, stragglers } = this.#harbour
    throwIfAborted(signal)
    // Slow members may still be receiving when the writers have gone.
    const sending = new Scope([context.tasks.signal])
    const endorsing = new Endorsing({
      voters: this.#committee,
      verifier: context.signer,
      purpose: ACKNOWLEDGEMENT,
      message: acknowledgement(this.#committee.epoch, uploads),
      ask: (member) => this.#sendTo(member, uploads, sending.signal),
    })
    void endorsing.poll.ended.then(() => sending.close())
    try {
      if (!(await endorsing.quorum(signal))) throw await this.#explain(endorsing, signal)
    } catch (error) {
      sending.close()
      throw error
    }
    stragglers.adopt(sending, sum(uploads.map(encodedLength)))
    // The next blobs start now, and so join the convoy before it leaves.
    this.#acknowledged.resolve()
    await nextTurn()
    return Endorsements.encode({ all: endorsing.endorsements })
  }

  /** Resolves to the member's acknowledgement. */
  async #sendTo(member: Uint8Array, uploads: Upload[], signal: AbortSignal): Promise<Uint8Array> {
    const { network, ledger } = this.#harbour.context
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
    const known = this.#stage === 'new' ? NO_BYTES : await send([])
    if (known.length > 0) return known

    const perRequest = Math.floor(MAX_PAIR_BYTES / sum(uploads.map(pairBytes)))
    const answers = await Promise.all(inGroupsOf(perRequest, this.#committee.shardsOf(member)).map(send))
    return answers.find(({ length }) => length > 0) ?? NO_BYTES
  }

  #isStillRegistered({ blobId, registeredAt }: Registration): boolean {
    const blob = blobs.get(this.#harbour.context.ledger.state, toBase64Url(blobId))
    return blob?.registeredAt === registeredAt && blob.condemnedAt === 0
  }

  async #explain({ poll: { failures }, weight }: Endorsing, signal: AbortSignal): Promise<HoldfastError> {
    const { ledger } = this.#harbour.context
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
