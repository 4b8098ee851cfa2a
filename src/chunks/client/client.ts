import { distinctKeys } from '../../base/bytes.ts'
import { inBatches } from '../../base/pipeline.ts'
import type { ChunkFile, PageStep } from '../../generated/chunks-state.ts'
import type { CallType } from '../../ledger/module.ts'
import { storageCost } from '../../ledger/rules/payments.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import type { Holders } from '../../upload/room.ts'
import { Atlas } from '../atlas.ts'
import { CHUNKS_PER_LEASE } from '../chunk.ts'
import { chargedBytes } from '../ledger/leasing.ts'
import { deletePage, extendPage, LEASES_PER_PAGE, publishPage } from '../ledger/owning.ts'
import {
  describeFile,
  type Description,
  fileKey,
  files,
  ownedFile,
  pageKey,
  pages,
} from '../ledger/records.ts'
import { Survey } from './health.ts'
import { Lookups } from './lookups.ts'
import { OwnChunkLeases } from './own-parts.ts'
import type { ClientParts } from './parts.ts'
import { ChunkReader } from './reader.ts'
import { chunkHolders } from './room.ts'
import { ChunkWriter } from './writer.ts'

/** The chunk service as a writer or reader uses it. A file is named by the text of its id. */
export class ChunkClient {
  readonly writer: ChunkWriter
  readonly reader: ChunkReader
  readonly parts: OwnChunkLeases
  readonly #parts: ClientParts

  constructor(context: ServiceContext) {
    this.#parts = { ...context, atlas: new Atlas(context.ledger), lookups: new Lookups(context) }
    this.parts = new OwnChunkLeases(context)
    this.writer = new ChunkWriter(this.#parts)
    this.reader = new ChunkReader(this.#parts)
  }

  /** A write needs a majority of each neighbourhood, which of two or more peers is two or more. */
  get mayRestOnOnePeer(): boolean {
    return this.#parts.atlas.current.neighbourhoods.some(({ members }) => members.length < 2)
  }

  /** This peer's own record of a file, unless that has expired. */
  ownRecord(file: string): ChunkFile | undefined {
    const { ledger, signer } = this.#parts
    return files.live(ledger.state, fileKey(signer.publicKey, file))
  }

  /** By this peer's own record if it has one, since a stranger's is only a claim. Throws if nobody keeps the file. */
  describe(file: string, signal: AbortSignal): Promise<Description> {
    return this.#parts.ledger.lookUp((state) => this.ownRecord(file) ?? describeFile(state, file), signal)
  }

  /** The credits for one epoch, if no chunk repeats. */
  price(chunks: number): number {
    const priceOf = (count: number): number => storageCost(this.#parts.ledger.genesis, chargedBytes(count), 1)
    return (
      Math.floor(chunks / CHUNKS_PER_LEASE) * priceOf(CHUNKS_PER_LEASE) + priceOf(chunks % CHUNKS_PER_LEASE)
    )
  }

  holders(): Holders {
    return chunkHolders(this.#parts)
  }

  survey(): Survey {
    return new Survey(this.#parts)
  }

  /** This peer's files, expired ones too, in no order. */
  async *ownRecords(): AsyncGenerator<Omit<ChunkFile, 'pages'> & { id: string }> {
    const { ledger, signer } = this.#parts
    const prefix = fileKey(signer.publicKey, '')
    for await (const [key, { size, endEpoch, name, contentType }] of ledger.scan(files, prefix))
      yield { id: key.slice(prefix.length), size, endEpoch, name, contentType }
  }

  /** Returns the file's end, which is later than asked if this peer had bought more before. */
  async publish(
    file: string,
    leaseIds: Uint8Array[],
    described: Omit<ChunkFile, 'pages'>,
    signal: AbortSignal,
  ): Promise<number> {
    const all = distinctKeys(leaseIds)
    const record = { ...described, pages: Math.ceil(all.length / LEASES_PER_PAGE) }
    let page = 0
    for await (const ids of inBatches(all, LEASES_PER_PAGE))
      await this.#parts.ledger.submit(publishPage, { file, page: page++, leases: ids, record }, signal)
    return (await this.#owned(file, signal)).endEpoch
  }

  /** Publishes the last page again, since that one carries the record. */
  async rename(
    file: string,
    { name, contentType }: Pick<ChunkFile, 'name' | 'contentType'>,
    signal: AbortSignal,
  ): Promise<void> {
    const { ledger, signer } = this.#parts
    const record = { ...(await this.#owned(file, signal)), name, contentType }
    const page = record.pages - 1
    const listed = pages.getOrBlank(ledger.state, pageKey(signer.publicKey, file, page))
    await ledger.submit(publishPage, { file, page, leases: listed.leases, record }, signal)
  }

  /** Returns the new end. */
  async extend(file: string, epochs: number, signal: AbortSignal): Promise<number> {
    const owned = await this.#owned(file, signal)
    const endEpoch = owned.endEpoch + epochs
    await this.#pageByPage(extendPage, file, { ...owned, endEpoch }, signal)
    return endEpoch
  }

  async delete(file: string, signal: AbortSignal): Promise<void> {
    await this.#pageByPage(deletePage, file, await this.#owned(file, signal), signal)
  }

  #owned(file: string, signal: AbortSignal): Promise<ChunkFile> {
    const { ledger, signer } = this.#parts
    return ledger.lookUp((state) => ownedFile(state, signer.publicKey, file), signal)
  }

  async #pageByPage(
    type: CallType<PageStep>,
    file: string,
    { pages: count, endEpoch }: ChunkFile,
    signal: AbortSignal,
  ): Promise<void> {
    for (let page = 0; page < count; page++)
      await this.#parts.ledger.submit(type, { file, page, endEpoch }, signal)
  }
}
