import { concat } from '../base/bytes.ts'
import { ensure, present } from '../base/errors.ts'
import { checked } from '../base/options.ts'
import { scoped } from '../base/signals.ts'
import type { Logger } from '../base/tasks.ts'
import type { Ledger } from '../ledger/ledger.ts'
import { Epochs } from '../ledger/lifetimes.ts'
import type { ServiceContext } from '../ledger/service.ts'
import type { Outages } from '../net/outages.ts'
import { Relays } from '../upload/client/relays.ts'
import { Uploader } from '../upload/client/uploader.ts'
import type { UploadMode } from '../upload/modes.ts'
import { BlobClass } from './blob-class.ts'
import { entriesOf, fileOf, type FolderEntry, isFolder, type Target, targetIn } from './folders/folder.ts'
import { FOLDER_TYPE } from './folders/packing.ts'
import { TreeCache } from './folders/tree-cache.ts'
import { type FileId, parseId } from './ids.ts'
import { formatLink, type Link, parseAddress } from './links.ts'
import { type ListedFile, listFiles } from './listing.ts'
import { readLocal } from './local/reading.ts'
import { saveLocal } from './local/saving.ts'
import { type NameChoice, Names } from './names.ts'
import {
  CallOptions,
  EntriesOptions,
  GetOptions,
  Offset,
  PathOptions,
  PutOptions,
  PutPathOptions,
  SaveOptions,
} from './options.ts'
import { isUnfinishedId } from './puts/ids.ts'
import { Puts, type UnfinishedPut } from './puts/puts.ts'
import { partOf, readReporting } from './ranges.ts'
import { warningAfterPut, withPeerIds } from './safety.ts'
import { FileCipher, plainSize, sealedSize } from './sealing/cipher.ts'
import { unsealAttributes } from './sealing/labels.ts'
import { Sealer } from './sealing/sealer.ts'
import { bytesOf, fingerprintOf, sizeOf, type Source } from './sources.ts'
import type { Attributes, ClassName, FileStatus, OpenFile, PutResult, StorageClass } from './storage-class.ts'
import { Transfer, untilDropped } from './transfer.ts'

export interface Description extends Attributes {
  type: 'file' | 'folder'
  /** Of a folder: that of all the files in it. */
  size: number
}

export interface Quote {
  /** In credits, if none of it is stored yet. */
  cost: number
  endEpoch: number
}

const MAX_BYTES_IN_MEMORY = 2 ** 31 - 1

/** Files and folders, plain or encrypted, in any storage class. */
export class Files {
  readonly puts: Puts
  readonly #classes: readonly StorageClass[]
  readonly #ledger: Ledger
  readonly #line: Outages
  readonly #stopping: AbortSignal
  readonly #sealer: Sealer
  readonly #names: Names
  readonly #log: Logger
  readonly #relays: Relays
  readonly #upload: UploadMode
  readonly #trees = new TreeCache()

  constructor(classes: readonly StorageClass[], context: ServiceContext, upload: UploadMode = 'auto') {
    this.#classes = classes
    this.#ledger = context.ledger
    this.#line = context.network.line
    this.puts = new Puts(classes, context)
    this.#stopping = context.tasks.signal
    this.#sealer = new Sealer(context)
    this.#names = new Names(context.database)
    this.#log = context.log
    this.#relays = new Relays(context)
    this.#upload = upload
  }

  /** For Walrus's routes, which know no other class. */
  get blobs(): BlobClass {
    return present(this.#classes.find((storage) => storage instanceof BlobClass))
  }

  /** For one put of so many bytes, if that is known. */
  uploaderFor(size: number | undefined, mode = this.#upload): Uploader {
    return new Uploader(this.#relays, mode, size)
  }

  /** `total` is the length of a stream, if that is known beforehand. */
  async put(source: Source, options: PutOptions = {}, total = sizeOf(source)): Promise<PutResult> {
    const {
      class: className,
      epochs,
      encrypt,
      onProgress,
      ...chosen
    } = checked(PutOptions, options, 'option')
    const storage = this.#classNamed(className)
    ensure(!chosen.permanent || className === 'blob', 'INVALID_INPUT', 'Only blobs can be permanent')
    return this.#transfer({ signal: chosen.signal, onProgress }, async ({ signal, meter }) => {
      meter.begin(total)
      await this.#ledger.freshen(signal)
      const size = encrypt && total !== undefined ? sealedSize(total) : total
      const onStored = (bytes: number): void => meter.advance(bytes)
      const uploader = this.uploaderFor(size, chosen.upload)
      const endEpoch = this.#ledger.epoch.number + epochs
      const naming = <T>(id: FileId, publish: () => Promise<T>): Promise<T> =>
        this.#names.adding(storage, id, chosen.name, publish)
      const terms = { storage, name: chosen.name, size: total, storedSize: size, endEpoch }
      const { key, ...stored } = await this.puts.run(terms, signal, async (lease, running) => {
        const putting = { ...chosen, uploader, size, endEpoch, lease, signal: running, onStored }
        const bytes = bytesOf(source, running)
        return encrypt
          ? this.#sealer.put(storage, bytes, putting, chosen.resumeKey ?? fingerprintOf(source))
          : { ...(await storage.put(bytes, { ...putting, naming })), key: undefined }
      })
      const link = { stored: parseId(stored.id), key, isFolder: chosen.contentType === FOLDER_TYPE }
      const warning = await warningAfterPut(storage, link.stored, signal)
      if (warning !== undefined) this.#log.warn(warning)
      return { ...stored, id: formatLink(link), ...(warning && { warning }) }
    })
  }

  async putPath(path: string, options: PutPathOptions = {}): Promise<PutResult> {
    const { onSkipped, ...chosen } = checked(PutPathOptions, options, 'option')
    const local = await readLocal(path, {
      signal: chosen.signal,
      onSkipped: (skipped) => onSkipped?.(skipped),
    })
    const attributes = {
      name: options.name ?? local.name,
      contentType: local.contentType ?? chosen.contentType,
    }
    return this.put(local.bytes, { ...chosen, ...attributes, resumeKey: local.resumeKey }, local.size)
  }

  quote(size: number, options: PutOptions = {}): Quote {
    const { class: className, epochs, encrypt } = checked(PutOptions, options, 'option')
    checked(Offset, size, 'size')
    const price = this.#classNamed(className).price(encrypt ? sealedSize(size) : size)
    return { cost: price * epochs, endEpoch: this.#ledger.epoch.number + epochs }
  }

  /** The stream under an id, decrypted. That of a folder ends with its index. */
  openStream({ stored, key }: Link, signal?: AbortSignal): Promise<OpenFile> {
    return scoped([signal, this.#stopping], async (inner) => {
      const file = await this.#classOf(stored.kind).open(stored, inner)
      if (key === undefined) return file
      const cipher = new FileCipher(key)
      return {
        ...cipher.opened(file),
        attributes: file.attributes && unsealAttributes(cipher, file.attributes),
      }
    })
  }

  /** `address` is an id, or `ID/path`. */
  async open(address: string, { path: further, signal }: PathOptions = {}): Promise<Target> {
    const { id, link, path } = parseAddress(address)
    const stream = await this.openStream(link, signal)
    const tree = link.isFolder
      ? await scoped([signal, this.#stopping], (inner) => this.#trees.treeOf(id, stream, inner))
      : undefined
    return targetIn(stream, tree, [path, further].filter(Boolean).join('/'))
  }

  async describe(address: string, options: PathOptions = {}): Promise<Description> {
    const target = await this.#look(address, checked(PathOptions, options, 'option'))
    const { size, attributes } = target.content
    return { type: isFolder(target) ? 'folder' : 'file', size, name: '', contentType: '', ...attributes }
  }

  async entries(address: string, options: EntriesOptions = {}): Promise<FolderEntry[]> {
    const { recursive, ...chosen } = checked(EntriesOptions, options, 'option')
    return entriesOf(await this.#look(address, chosen), recursive)
  }

  get(address: string, options: GetOptions = {}, maxBytes = Infinity): AsyncGenerator<Uint8Array> {
    return untilDropped((dropped) => this.#get(address, options, maxBytes, dropped))
  }

  async getBytes(address: string, options?: GetOptions): Promise<Uint8Array> {
    const chunks: Uint8Array[] = []
    for await (const chunk of this.get(address, options, MAX_BYTES_IN_MEMORY)) chunks.push(chunk)
    return concat(chunks)
  }

  async getPath(address: string, destination: string, options: SaveOptions = {}): Promise<void> {
    const chosen = checked(SaveOptions, options, 'option')
    await this.#transfer(chosen, async ({ signal, meter }) => {
      const target = await this.open(address, { ...chosen, signal })
      await saveLocal(target, destination, { ...chosen, id: parseAddress(address).id, signal, meter })
    })
  }

  /** A file in a folder is held and kept as the whole folder is. */
  status(address: string, options?: CallOptions): Promise<FileStatus> {
    return this.#onLatest(address, options, async (storage, { stored, key }, signal, part) => {
      const { size, endEpoch, health } = await storage.status(stored, signal)
      return {
        class: storage.name,
        size: part?.size ?? (key ? plainSize(size) : size),
        endEpoch,
        ...withPeerIds(health),
      }
    })
  }

  /** Whether this peer has storage of its own for it. */
  owns(address: string): boolean {
    const { stored } = parseAddress(address).link
    return this.#classOf(stored.kind).ownRecord(stored) !== undefined
  }

  async extend(address: string, epochs: number, options?: CallOptions): Promise<{ endEpoch: number }> {
    checked(Epochs, epochs, 'number of epochs')
    return this.#onLatest(address, options, async (storage, { stored }, signal) => ({
      endEpoch: await storage.extend(stored, epochs, signal),
    }))
  }

  /** Resolves to the names under which the bytes stay. */
  async delete(address: string, { name, all }: NameChoice, options: CallOptions = {}): Promise<string[]> {
    if (isUnfinishedId(address)) {
      return this.#transfer(checked(CallOptions, options, 'option'), async ({ signal }) => {
        await this.#ledger.refresh(signal)
        await this.puts.delete(address, signal)
        return []
      })
    }
    const { link, path } = parseAddress(address)
    ensure(
      path === '' || !link.isFolder,
      'INVALID_INPUT',
      `A folder cannot be changed, so "${path}" cannot be deleted from it; give the id alone to delete all of it`,
    )
    return this.#onLatest(address, options, (storage, { stored, key }, signal) => {
      // The ledger has an encrypted file's one name only in secret.
      const choice = { name, all: all === true || key !== undefined }
      return this.#names.delete(storage, stored, choice, signal)
    })
  }

  /** The same bytes come once for each of their names. */
  async *list(): AsyncGenerator<ListedFile> {
    await this.#transfer({}, ({ signal }) => this.#ledger.freshen(signal))
    for (const storage of this.#classes) yield* listFiles(storage, this.#sealer, this.#names)
  }

  async *unfinished(): AsyncGenerator<UnfinishedPut> {
    await this.#transfer({}, ({ signal }) => this.#ledger.refresh(signal))
    yield* this.puts.list()
  }

  async *#get(
    address: string,
    options: GetOptions,
    maxBytes: number,
    dropped: AbortSignal,
  ): AsyncGenerator<Uint8Array> {
    const chosen = checked(GetOptions, options, 'option')
    const transfer = await Transfer.begin(
      this.#line,
      [chosen.signal, this.#stopping, dropped],
      chosen.onProgress,
    )
    try {
      const part = partOf(
        fileOf(await this.open(address, { ...chosen, signal: transfer.signal })),
        chosen.range,
      )
      ensure(
        part.size <= maxBytes,
        'TOO_LARGE',
        `${part.size} bytes are too many to hold in memory; stream them with get()`,
      )
      yield* readReporting(part, transfer)
    } finally {
      transfer.end()
    }
  }

  #look(address: string, { path, signal }: PathOptions): Promise<Target> {
    return this.#transfer({ signal }, (transfer) => this.open(address, { path, signal: transfer.signal }))
  }

  async #transfer<T>(
    { signal, onProgress }: CallOptions,
    work: (transfer: Transfer) => Promise<T>,
  ): Promise<T> {
    const transfer = await Transfer.begin(this.#line, [signal, this.#stopping], onProgress)
    try {
      return await work(transfer)
    } finally {
      transfer.end()
    }
  }

  /** Runs `work` once this peer's ledger is up to date. */
  async #onLatest<T>(
    address: string,
    options: CallOptions = {},
    work: (storage: StorageClass, link: Link, signal: AbortSignal, part?: OpenFile) => Promise<T>,
  ): Promise<T> {
    const { link, path } = parseAddress(address)
    const storage = this.#classOf(link.stored.kind)
    return this.#transfer(checked(CallOptions, options, 'option'), async ({ signal }) => {
      await this.#ledger.refresh(signal)
      return work(
        storage,
        link,
        signal,
        path === '' ? undefined : (await this.open(address, { signal })).content,
      )
    })
  }

  #classNamed(name: ClassName): StorageClass {
    return present(this.#classes.find((storage) => storage.name === name))
  }

  #classOf(kind: string): StorageClass {
    const storage = this.#classes.find(({ kinds }) => kinds.includes(kind))
    ensure(storage !== undefined, 'INVALID_ID', 'The id names no kind of file that this version knows')
    return storage
  }
}
