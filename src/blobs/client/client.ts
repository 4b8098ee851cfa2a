import { hasCode } from '../../base/errors.ts'
import { inBatches } from '../../base/pipeline.ts'
import { encodedLength } from '../../coding/geometry.ts'
import type { FileRecord, FileStep } from '../../generated/blobs-state.ts'
import type { CallType } from '../../ledger/module.ts'
import { type Purchase, storageCost } from '../../ledger/rules/payments.ts'
import type { Health } from '../../ledger/health.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { BLOBS_PER_STEP, deleteFile, extendFile, ownedFile, publishFile } from '../ledger/owning.ts'
import { blobs, certifiedBlob, endEpochOf, files, holdings, ownedKey } from '../ledger/records.ts'
import { labelOf } from '../ledger/references.ts'
import { segmentBytes } from '../limits.ts'
import { reportUnreadable } from '../protocol.ts'
import { healthOf, mayRestOnOneMember } from './health.ts'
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
  readonly #context: ServiceContext

  constructor(context: ServiceContext) {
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

  async *purchases(): AsyncGenerator<Purchase> {
    const { ledger, signer } = this.#context
    const prefix = ownedKey(signer.publicKey, '')
    for await (const [key, { endEpoch }] of ledger.scan(holdings, prefix)) {
      const size = blobs.get(ledger.state, key.slice(prefix.length))?.size ?? 0
      yield { storedBytes: this.bill(size).encodedBytes, endEpoch }
    }
  }

  publish(file: FileBlobs, record: FileRecord, signal: AbortSignal): Promise<void> {
    return this.#inSteps(publishFile, file, record, signal)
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
