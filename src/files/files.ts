import { basename } from 'node:path'
import { concat } from '../base/bytes.ts'
import { ensure } from '../base/errors.ts'
import { checked } from '../base/options.ts'
import { Scope, scoped, throwIfAborted } from '../base/signals.ts'
import type { Ledger } from '../ledger/ledger.ts'
import { type FileId, parseId } from './ids.ts'
import { readLocalFile, writeLocalFile } from './local-files.ts'
import { CallOptions, Epochs, GetOptions, PutOptions } from './options.ts'
import { bytesOf, sizeOf, type Source } from './sources.ts'
import type {
  Attributes,
  ClassName,
  FileStatus,
  OpenFile,
  StorageClass,
  StoredFile,
} from './storage-class.ts'

export interface ListedFile extends StoredFile, Attributes {
  class: ClassName
}

const MAX_BYTES_IN_MEMORY = 2 ** 31 - 1

/** Files in any storage class. */
export class Files {
  readonly #classes: readonly StorageClass[]
  readonly #ledger: Ledger
  readonly #stopping: AbortSignal

  constructor(classes: readonly StorageClass[], ledger: Ledger, stopping: AbortSignal) {
    this.#classes = classes
    this.#ledger = ledger
    this.#stopping = stopping
  }

  async put(source: Source, options: PutOptions = {}, total = sizeOf(source)): Promise<StoredFile> {
    const {
      class: className,
      epochs,
      name,
      contentType,
      signal,
      onProgress,
    } = checked(PutOptions, options, 'option')
    const storage = this.#classes.find((candidate) => candidate.name === className)
    ensure(storage !== undefined, 'INVALID_INPUT', `This version cannot store in the class "${className}"`)
    return scoped([signal, this.#stopping], async (inner) => {
      await this.#ledger.freshen(inner)
      let done = 0
      return storage.put(bytesOf(source, inner), {
        endEpoch: this.#ledger.epoch.number + epochs,
        name,
        contentType,
        signal: inner,
        onStored(bytes) {
          done += bytes
          onProgress?.({ done, total })
        },
      })
    })
  }

  async putPath(path: string, options: PutOptions = {}): Promise<StoredFile> {
    const { bytes, size } = await readLocalFile(path)
    return this.put(bytes, { name: basename(path), ...options }, size)
  }

  async open(id: string, signal?: AbortSignal): Promise<OpenFile> {
    const [storage, parsed] = this.#locate(id)
    return scoped([signal, this.#stopping], (inner) => storage.open(parsed, inner))
  }

  async *get(id: string, options: GetOptions = {}, maxBytes = Infinity): AsyncGenerator<Uint8Array> {
    const { range, signal, onProgress } = checked(GetOptions, options, 'option')
    const file = await this.open(id, signal)
    const { start = 0, end: wantedEnd = Infinity } = range ?? {}
    const end = Math.min(wantedEnd, file.size)
    ensure(
      start <= end,
      'INVALID_INPUT',
      `The range starts at ${start}, past its own end or the file's (${file.size})`,
    )
    ensure(
      end - start <= maxBytes,
      'TOO_LARGE',
      `${end - start} bytes are too many to hold in memory; stream them with get()`,
    )
    const scope = new Scope([signal, this.#stopping])
    try {
      let done = 0
      for await (const bytes of file.read({ start, end }, scope.signal)) {
        throwIfAborted(scope.signal)
        done += bytes.length
        onProgress?.({ done, total: end - start })
        if (bytes.length > 0) yield bytes
      }
    } finally {
      scope.close()
    }
  }

  async getBytes(id: string, options?: GetOptions): Promise<Uint8Array> {
    const chunks: Uint8Array[] = []
    for await (const chunk of this.get(id, options, MAX_BYTES_IN_MEMORY)) chunks.push(chunk)
    return concat(chunks)
  }

  getPath(id: string, destination: string, options?: GetOptions): Promise<void> {
    return writeLocalFile(destination, this.get(id, options))
  }

  status(id: string, options?: CallOptions): Promise<FileStatus> {
    return this.#onLatest(id, options, async (storage, parsed, signal) => ({
      class: storage.name,
      ...(await storage.status(parsed, signal)),
    }))
  }

  async extend(id: string, epochs: number, options?: CallOptions): Promise<{ endEpoch: number }> {
    checked(Epochs, epochs, 'number of epochs')
    return {
      endEpoch: await this.#onLatest(id, options, (storage, parsed, signal) =>
        storage.extend(parsed, epochs, signal),
      ),
    }
  }

  delete(id: string, options?: CallOptions): Promise<void> {
    return this.#onLatest(id, options, (storage, parsed, signal) => storage.delete(parsed, signal))
  }

  async *list(): AsyncGenerator<ListedFile> {
    await this.#ledger.freshen(this.#stopping)
    for (const storage of this.#classes) {
      for await (const file of storage.list()) yield { class: storage.name, ...file }
    }
  }

  /** Runs `work` once this peer's ledger is up to date. */
  async #onLatest<T>(
    id: string,
    options: CallOptions = {},
    work: (storage: StorageClass, id: FileId, signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    const [storage, parsed] = this.#locate(id)
    return scoped([checked(CallOptions, options, 'option').signal, this.#stopping], async (signal) => {
      await this.#ledger.refresh(signal)
      return work(storage, parsed, signal)
    })
  }

  #locate(text: string): [StorageClass, FileId] {
    const id = parseId(text)
    const storage = this.#classes.find(({ kinds }) => kinds.includes(id.kind))
    ensure(storage !== undefined, 'INVALID_ID', 'The id names no kind of file that this version knows')
    return [storage, id]
  }
}
