import type { ArchiveClient, Summary } from '../archive/client/client.ts'
import { Capability } from '../archive/client/secrets.ts'
import type { OwnParts } from '../upload/parts.ts'
import type { Holders } from '../upload/room.ts'
import { ARCHIVE_KIND, type FileId, makeId } from './ids.ts'
import type { Attributes, ClassStatus, OpenFile, Putting, StorageClass, StoredFile } from './storage-class.ts'

/** Files as archives. The id is a secret: whoever has it can read the file. */
export class ArchiveClass implements StorageClass {
  readonly name = 'archive'
  readonly kinds = [ARCHIVE_KIND]
  readonly #archives: ArchiveClient

  constructor(archives: ArchiveClient) {
    this.#archives = archives
  }

  get mayRestOnOnePeer(): boolean {
    return this.#archives.mayRestOnOnePeer
  }

  price(size: number): number {
    return this.#archives.price(size)
  }

  get parts(): OwnParts {
    return this.#archives.parts
  }

  holders(): Holders {
    return this.#archives.holders()
  }

  async put(bytes: AsyncIterable<Uint8Array>, putting: Putting): Promise<StoredFile> {
    return storedFile(await this.#archives.put(bytes, putting))
  }

  async open(id: FileId, signal: AbortSignal): Promise<OpenFile> {
    const archive = await this.#archives.open(Capability.parse(id.bytes), signal)
    const { size, name, contentType } = archive
    return {
      size,
      attributes: { name, contentType },
      read: ({ start, end }, reading) => this.#archives.read(archive, start, end, reading),
    }
  }

  status(id: FileId, signal: AbortSignal): Promise<ClassStatus> {
    return this.#archives.status(Capability.parse(id.bytes), signal)
  }

  ownRecord(id: FileId): Attributes | undefined {
    return this.#archives.ownSummary(Capability.parse(id.bytes))
  }

  extend(id: FileId, epochs: number, signal: AbortSignal): Promise<number> {
    return this.#archives.extend(Capability.parse(id.bytes), epochs, signal)
  }

  delete(id: FileId, signal: AbortSignal): Promise<void> {
    return this.#archives.delete(Capability.parse(id.bytes), signal)
  }

  async *list(): AsyncGenerator<StoredFile & Attributes> {
    for await (const summary of this.#archives.list()) {
      yield { ...storedFile(summary), name: summary.name, contentType: summary.contentType }
    }
  }
}

function storedFile({ capability, size, endEpoch }: Summary): StoredFile {
  return { id: makeId(ARCHIVE_KIND, capability.bytes).text, size, endEpoch }
}
