import { hasCode, present } from '../../base/errors.ts'
import { sum } from '../../base/lists.ts'
import { inBatches } from '../../base/pipeline.ts'
import { encodedLength, pairBytes } from '../../coding/geometry.ts'
import type { FileRecord, FileStep } from '../../generated/blobs-state.ts'
import type { CallType } from '../../ledger/module.ts'
import { storageCost } from '../../ledger/rules/payments.ts'
import type { Health } from '../../ledger/health.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { submitTogether } from '../../upload/parts.ts'
import type { Holders } from '../../upload/room.ts'
import { BLOBS_PER_STEP, deleteFile, extendFile, ownedFile, publishFile } from '../ledger/owning.ts'
import { certifiedBlob, endEpochOf, files, ownedKey } from '../ledger/records.ts'
import { labelOf } from '../ledger/references.ts'
import { segmentBytes } from '../limits.ts'
import { reportUnreadable } from '../protocol.ts'
import { healthOf, mayRestOnOneMember } from './health.ts'
import { type OtherUses, OwnBlobs } from './own-parts.ts'
import { BlobReader } from './reader.ts'
import { BlobWriter } from './writer.ts'

/** A file as the ledger sees it. Its blobs come parts first, so that an interrupted step can be made again. */
export interface FileBlobs {
  id: string
  blobIds: AsyncIterable<Uint8Array>
}

/** The blob service as a writer or reader uses it. */
export class BlobClient {
  readonly writer: BlobWriter
  readonly reader: BlobReader
  readonly parts: OwnBlobs
  readonly #context: ServiceContext

  constructor(context: ServiceContext, otherUses?: OtherUses) {
    this.parts = new OwnBlobs(context, otherUses)
    this.writer = new BlobWriter(context)
    this.reader = new BlobReader(context)
    this.#context = context
  }

  get segmentBytes(): number {
    return segmentBytes(this.#context.ledger.genesis.shards)
  }

  get mayRestOnOnePeer(): boolean {
    return mayRestOnOneMember(this.#context.ledger)
  }

  async read(blobId: Uint8Array, signal: AbortSignal): Promise<Uint8Array> {
    const { ledger, network } = this.#context
    try {
      return await this.reader.read(blobId, signal)
    } catch (error) {
      // Members try for themselves, and enlarge the challenge if they fail too.
      if (hasCode(error, 'UNAVAILABLE')) {
        for (const { key } of ledger.committee.members) network.notify(key, reportUnreadable, blobId)
      }
      throw error
    }
  }

  /** What the ledger says of a blob that can be read. */
  describe(blobId: Uint8Array, signal: AbortSignal): Promise<{ size: number; endEpoch: number }> {
    return this.#context.ledger.lookUp((state) => {
      const blob = certifiedBlob(state, blobId)
      return { size: blob.size, endEpoch: endEpochOf(blob) }
    }, signal)
  }

  health(blobIds: AsyncIterable<Uint8Array>, signal: AbortSignal): Promise<Health> {
    return healthOf(this.#context, blobIds, signal)
  }

  /** This peer's own record of a file, unless that has expired. */
  ownRecord(id: string): FileRecord | undefined {
    const { ledger, signer } = this.#context
    return files.live(ledger.state, ownedKey(signer.publicKey, id))
  }

  /** Where a reader finds a file's attributes: in its own record, or else in that of the first owner. */
  label(id: string): FileRecord | undefined {
    return this.ownRecord(id) ?? labelOf(this.#context.ledger.state, id)
  }

  /** What one blob takes on the committee's disks, and costs for one epoch. */
  bill(size: number): { encodedBytes: number; credits: number } {
    const { genesis } = this.#context.ledger
    const encodedBytes = encodedLength({ shards: genesis.shards, size })
    return { encodedBytes, credits: storageCost(genesis, encodedBytes, 1) }
  }

  /** This peer's files, expired ones too, in no order. */
  async *ownRecords(): AsyncGenerator<FileRecord & { id: string }> {
    const { ledger, signer } = this.#context
    const prefix = ownedKey(signer.publicKey, '')
    for await (const [key, record] of ledger.scan(files, prefix))
      yield { ...record, id: key.slice(prefix.length) }
  }

  holders(): Holders {
    const { committee, genesis } = this.#context.ledger
    const { segmentBytes: segment } = this
    const pairsOf = (size: number): number => pairBytes({ shards: genesis.shards, size })
    return {
      peers: committee.members.map(({ key }) => key),
      fit(size, roomOf) {
        const perShard = Math.floor(size / segment) * pairsOf(segment) + pairsOf(size % segment)
        const roomy = committee.members.filter(({ key, weight }) => roomOf(key).inFiles >= weight * perShard)
        return sum(roomy.map(({ weight }) => weight)) >= committee.quorum
      },
    }
  }

  /**
   * The file is published for the time that its blobs are paid, and extended in the same transaction. So it
   * never outlasts one of them, even if the credits run out.
   */
  async publish(file: FileBlobs, record: FileRecord, paidUntil: number, signal: AbortSignal): Promise<void> {
    const { endEpoch } = record
    if (paidUntil >= endEpoch) return this.#inSteps(publishFile, file, record, signal)
    const batches: Uint8Array[][] = []
    for await (const batch of inBatches(file.blobIds, BLOBS_PER_STEP)) batches.push(batch)
    const step = (type: CallType<FileStep>, at: number, sent: FileRecord): Promise<void> => {
      const payload = { file: file.id, blobIds: present(batches[at]), record: sent, last: at === last }
      return this.#context.ledger.submit(type, payload, signal)
    }
    const last = batches.length - 1
    const publish = (at: number): Promise<void> => step(publishFile, at, { ...record, endEpoch: paidUntil })
    const extend = (at: number): Promise<void> =>
      step(extendFile, at, { ...record, name: '', contentType: '' })
    for (let at = 0; at < last; at++) await publish(at)
    await submitTogether(
      () => publish(last),
      () => extend(0),
    )
    for (let at = 1; at <= last; at++) await extend(at)
  }

  /** `root` is the file's last blob. */
  async rename(
    id: string,
    root: Uint8Array,
    attributes: Pick<FileRecord, 'name' | 'contentType'>,
    signal: AbortSignal,
  ): Promise<void> {
    const record = {
      ...(await this.#owned({ id }, signal)),
      name: attributes.name,
      contentType: attributes.contentType,
    }
    await this.#context.ledger.submit(publishFile, { file: id, blobIds: [root], record, last: true }, signal)
  }

  /** Returns the new end. */
  async extend(file: FileBlobs, epochs: number, signal: AbortSignal): Promise<number> {
    const owned = await this.#owned(file, signal)
    const endEpoch = owned.endEpoch + epochs
    await this.#inSteps(extendFile, file, { ...owned, name: '', contentType: '', endEpoch }, signal)
    return endEpoch
  }

  async delete(file: FileBlobs, signal: AbortSignal): Promise<void> {
    await this.#owned(file, signal)
    await this.#inSteps(deleteFile, file, undefined, signal)
  }

  #owned({ id }: { id: string }, signal: AbortSignal): Promise<FileRecord> {
    const { ledger, signer } = this.#context
    return ledger.lookUp((state) => ownedFile(state, signer.publicKey, id), signal)
  }

  async #inSteps(
    type: CallType<FileStep>,
    file: FileBlobs,
    record: FileRecord | undefined,
    signal: AbortSignal,
  ): Promise<void> {
    const step = (blobIds: Uint8Array[], last: boolean): Promise<void> =>
      this.#context.ledger.submit(type, { file: file.id, blobIds, record, last }, signal)
    let held: Uint8Array[] | undefined
    for await (const batch of inBatches(file.blobIds, BLOBS_PER_STEP)) {
      if (held !== undefined) await step(held, false)
      held = batch
    }
    await step(held ?? [], true)
  }
}
