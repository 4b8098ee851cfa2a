import { hasCode } from '../base/errors.ts'
import { sum } from '../base/lists.ts'
import { ensureIdLength } from '../base/pasted.ts'
import { mapAhead } from '../base/pipeline.ts'
import type { BlobClient } from '../blobs/client/client.ts'
import { segmentsInFlight } from '../blobs/limits.ts'
import type { FileRecord, Manifest } from '../generated/blobs-state.ts'
import { withProgress } from '../upload/client/progress.ts'
import type { OwnParts } from '../upload/parts.ts'
import type { Holders } from '../upload/room.ts'
import { BLOB_KIND, type FileId } from './ids.ts'
import {
  blobSizes,
  idOfRoot,
  malformed,
  MANIFEST_KIND,
  parseManifest,
  type TreeNode,
  walkTree,
  writeTree,
} from './manifests.ts'
import type {
  Attributes,
  ByteRange,
  ClassStatus,
  OpenFile,
  Putting,
  StorageClass,
  StoredFile,
} from './storage-class.ts'

/** A file's root, with its parts if it is a manifest. */
interface Tree {
  root: TreeNode
  parts: readonly Manifest.Part[]
  /** The segment that was read last. A folder's index and its small files often share one. */
  latest?: { offset: number; bytes: Uint8Array }
}

interface Walking {
  range?: ByteRange
  skipsDeleted?: boolean
}

/** Files as blobs: one blob if that is enough, and otherwise segments under a manifest. */
export class BlobClass implements StorageClass {
  readonly name = 'blob'
  readonly kinds = [BLOB_KIND, MANIFEST_KIND]
  readonly #blobs: BlobClient

  constructor(blobs: BlobClient) {
    this.#blobs = blobs
  }

  get mayRestOnOnePeer(): boolean {
    return this.#blobs.mayRestOnOnePeer
  }

  price(size: number): number {
    return this.bill(size).credits
  }

  /** What a file takes on the committee's disks, and costs for one epoch. */
  bill(size: number): { encodedBytes: number; credits: number } {
    const sizes = blobSizes(size, this.#blobs.segmentBytes)
    const total = (field: 'encodedBytes' | 'credits'): number =>
      sum(sizes.map((blob) => blob.count * this.#blobs.bill(blob.size)[field]))
    return { encodedBytes: total('encodedBytes'), credits: total('credits') }
  }

  get parts(): OwnParts {
    return this.#blobs.parts
  }

  holders(): Holders {
    return this.#blobs.holders()
  }

  async put(bytes: AsyncIterable<Uint8Array>, putting: Putting): Promise<StoredFile> {
    const { id, size, endEpoch } = await this.publish(bytes, putting)
    return { id, size, endEpoch }
  }

  /** Like `put`. It also tells what this peer had stored under that id before, if anything. */
  async publish(
    bytes: AsyncIterable<Uint8Array>,
    putting: Putting,
    { isObject = false } = {},
  ): Promise<StoredFile & { earlier: FileRecord | undefined }> {
    const { endEpoch, name, contentType, permanent = false, lease, signal } = putting
    let lastManifest: Uint8Array | undefined
    const root = await writeTree(bytes, {
      segmentBytes: this.#blobs.segmentBytes,
      write: (blob, level) => {
        if (level > 0) lastManifest = blob
        return withProgress(level === 0 ? blob.length : undefined, putting, (route) =>
          this.#blobs.writer.write(blob, lease.pay, signal, route),
        )
      },
    })
    const id = idOfRoot(root)
    const tree = { root, parts: lastManifest ? parseManifest(lastManifest).parts : [] }
    const file = { id: id.text, blobIds: this.#blobIds(tree, signal) }
    const earlier = this.#blobs.ownRecord(id.text)
    const record = { size: root.size, endEpoch, name, contentType, permanent, isObject }
    const publish = async (): Promise<void> => this.#blobs.publish(file, record, await lease.settle(), signal)
    await (putting.naming?.(id, publish) ?? publish())
    return {
      id: id.text,
      size: root.size,
      endEpoch: this.#blobs.ownRecord(id.text)?.endEpoch ?? endEpoch,
      earlier,
    }
  }

  async open(id: FileId, signal: AbortSignal): Promise<OpenFile> {
    const tree = await this.#openTree(id, signal)
    const { name = '', contentType = '' } = this.#blobs.label(id.text) ?? {}
    return {
      size: tree.root.size,
      attributes: { name, contentType },
      read: (range, reading) => this.#read(tree, range, reading),
    }
  }

  async status(id: FileId, signal: AbortSignal): Promise<ClassStatus> {
    const blobs = this.#blobs
    const tree = await this.#openTree(id, signal)
    let endEpoch = Infinity
    async function* noting(blobIds: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
      for await (const blobId of blobIds) {
        endEpoch = Math.min(endEpoch, (await blobs.describe(blobId, signal)).endEpoch)
        yield blobId
      }
    }
    const health = await blobs.health(noting(this.#blobIds(tree, signal)), signal)
    return { size: tree.root.size, endEpoch: blobs.ownRecord(id.text)?.endEpoch ?? endEpoch, health }
  }

  ownRecord(id: FileId): Attributes | undefined {
    return this.#blobs.ownRecord(id.text)
  }

  rename(id: FileId, attributes: Attributes, signal: AbortSignal): Promise<void> {
    return this.#blobs.rename(id.text, id.bytes, attributes, signal)
  }

  async extend(id: FileId, epochs: number, signal: AbortSignal): Promise<number> {
    const blobIds = this.#blobIds(await this.#openTree(id, signal), signal)
    return this.#blobs.extend({ id: id.text, blobIds }, epochs, signal)
  }

  async delete(id: FileId, signal: AbortSignal): Promise<void> {
    // An interrupted deletion may have taken some manifests already.
    const blobIds = this.#blobIds(await this.#openTree(id, signal), signal, { skipsDeleted: true })
    await this.#blobs.delete({ id: id.text, blobIds }, signal)
  }

  list(): AsyncIterable<StoredFile & Attributes> {
    return this.#blobs.ownRecords()
  }

  async #openTree({ kind, bytes: blobId }: FileId, signal: AbortSignal): Promise<Tree> {
    ensureIdLength(blobId.length === 32)
    if (kind === BLOB_KIND) {
      return {
        root: { blobId, level: 0, size: (await this.#blobs.describe(blobId, signal)).size },
        parts: [],
      }
    }
    const { level, size, parts } = parseManifest(await this.#blobs.read(blobId, signal))
    return { root: { blobId, level, size }, parts }
  }

  #walk(
    tree: Tree,
    signal: AbortSignal,
    { range, skipsDeleted = false }: Walking,
  ): ReturnType<typeof walkTree> {
    const partsOf = async (node: TreeNode): Promise<readonly Manifest.Part[]> => {
      if (node === tree.root) return tree.parts
      try {
        return parseManifest(await this.#blobs.read(node.blobId, signal), node).parts
      } catch (error) {
        if (skipsDeleted && hasCode(error, 'NOT_FOUND')) return []
        throw error
      }
    }
    return walkTree(tree.root, partsOf, range)
  }

  async *#blobIds(tree: Tree, signal: AbortSignal, walking: Walking = {}): AsyncGenerator<Uint8Array> {
    for await (const { blobId } of this.#walk(tree, signal, walking)) yield blobId
  }

  #read(tree: Tree, range: ByteRange, signal: AbortSignal): AsyncIterable<Uint8Array> {
    const nodes = this.#walk(tree, signal, { range })
    async function* segments(): ReturnType<typeof walkTree> {
      for await (const node of nodes) if (node.level === 0) yield node
    }
    return mapAhead(
      segments(),
      segmentsInFlight(this.#blobs.segmentBytes),
      async ({ blobId, size, offset }) => {
        const bytes =
          tree.latest?.offset === offset ? tree.latest.bytes : await this.#blobs.read(blobId, signal)
        if (bytes.length !== size) throw malformed('gives a segment the wrong size')
        tree.latest = { offset, bytes }
        return bytes.subarray(Math.max(0, range.start - offset), range.end - offset)
      },
    )
  }
}
