import { asBuffer, concat, u64 } from '../base/bytes.ts'
import { hasCode, present } from '../base/errors.ts'
import { sum } from '../base/lists.ts'
import { ensureIdLength } from '../base/pasted.ts'
import { inBatches, mapAhead } from '../base/pipeline.ts'
import { CHUNKS_PER_LEASE, ID_BYTES } from '../chunks/chunk.ts'
import type { ChunkClient } from '../chunks/client/client.ts'
import { BATCH } from '../chunks/protocol.ts'
import {
  chunkCountOf,
  cutIntoChunks,
  type Fetch,
  fetchNodes,
  overlapping,
  rootOf,
  type TreeNode,
  unrepeated,
  walk,
} from '../chunks/tree.ts'
import { withProgress } from '../upload/client/progress.ts'
import type { OwnParts } from '../upload/parts.ts'
import type { Holders } from '../upload/room.ts'
import { type FileId, makeId } from './ids.ts'
import type {
  Attributes,
  ByteRange,
  ClassStatus,
  OpenFile,
  Putting,
  StorageClass,
  StoredFile,
} from './storage-class.ts'

const KIND = 'c'
const SIZE_BYTES = 6
const LEASES_AT_ONCE = 2
const BATCHES_AT_ONCE = 8

/** Files as trees of small replicated chunks. An id holds the root chunk's id and the file's size. */
export class ChunkClass implements StorageClass {
  readonly name = 'chunks'
  readonly kinds = [KIND]
  readonly #chunks: ChunkClient

  constructor(chunks: ChunkClient) {
    this.#chunks = chunks
  }

  get mayRestOnOnePeer(): boolean {
    return this.#chunks.mayRestOnOnePeer
  }

  price(size: number): number {
    return this.#chunks.price(chunkCountOf(size))
  }

  get parts(): OwnParts {
    return this.#chunks.parts
  }

  holders(): Holders {
    return this.#chunks.holders()
  }

  async put(bytes: AsyncIterable<Uint8Array>, putting: Putting): Promise<StoredFile> {
    const { endEpoch, name, contentType, lease, signal } = putting
    const written = mapAhead(
      inBatches(cutIntoChunks(bytes), CHUNKS_PER_LEASE),
      LEASES_AT_ONCE,
      async (chunks) => {
        const length = sum(chunks.map(({ data, isLeaf }) => (isLeaf ? data.length : 0)))
        const leaseId = await withProgress(length, putting, (route) =>
          this.#chunks.writer.write(chunks, lease.pay, signal, route),
        )
        return { leaseId, length, lastId: present(chunks.at(-1)).id }
      },
    )
    const leaseIds: Uint8Array[] = []
    let size = 0
    let root: Uint8Array | undefined
    for await (const { leaseId, length, lastId } of written) {
      leaseIds.push(leaseId)
      size += length
      root = lastId
    }
    const id = makeId(KIND, concat([present(root), u64(size).subarray(-SIZE_BYTES)]))
    await lease.settle()
    const publish = (): Promise<number> =>
      this.#chunks.publish(id.text, leaseIds, { size, endEpoch, name, contentType }, signal)
    return { id: id.text, size, endEpoch: await (putting.naming?.(id, publish) ?? publish()) }
  }

  async open(id: FileId, signal: AbortSignal): Promise<OpenFile> {
    const root = rootIn(id)
    const { name, contentType } = await this.#chunks.describe(id.text, signal)
    return {
      size: root.size,
      attributes: { name, contentType },
      read: (range, reading) => this.#read(root, range, this.#fetcher(id, reading)),
    }
  }

  async status(id: FileId, signal: AbortSignal): Promise<ClassStatus> {
    const root = rootIn(id)
    const { endEpoch } = await this.#chunks.describe(id.text, signal)
    const survey = this.#chunks.survey()
    const unasked: Uint8Array[] = []
    try {
      for await (const node of walk(root, this.#fetcher(id, signal), unrepeated()))
        if (unasked.push(node.id) >= CHUNKS_PER_LEASE) await survey.add(unasked.splice(0), signal)
    } catch (error) {
      // The walk has named the branch that it could not read, so the survey will show it.
      if (!hasCode(error, 'UNAVAILABLE')) throw error
    }
    await survey.add(unasked, signal)
    return { size: root.size, endEpoch, health: present(survey.weakest) }
  }

  ownRecord(id: FileId): Attributes | undefined {
    return this.#chunks.ownRecord(id.text)
  }

  rename(id: FileId, attributes: Attributes, signal: AbortSignal): Promise<void> {
    return this.#chunks.rename(id.text, attributes, signal)
  }

  extend(id: FileId, epochs: number, signal: AbortSignal): Promise<number> {
    ensureWhole(id)
    return this.#chunks.extend(id.text, epochs, signal)
  }

  delete(id: FileId, signal: AbortSignal): Promise<void> {
    ensureWhole(id)
    return this.#chunks.delete(id.text, signal)
  }

  list(): AsyncIterable<StoredFile & Attributes> {
    return this.#chunks.ownRecords()
  }

  #fetcher(id: FileId, signal: AbortSignal): Fetch {
    return (ids) =>
      this.#chunks.reader.fetch(ids, signal).catch(async (error: unknown) => {
        // The reader has caught up with the ledger, which may have a better reason.
        if (hasCode(error, 'UNAVAILABLE')) await this.#chunks.describe(id.text, signal)
        throw error
      })
  }

  #read(root: TreeNode, { start, end }: ByteRange, fetch: Fetch): AsyncIterable<Uint8Array> {
    async function* leaves(): AsyncGenerator<TreeNode> {
      for await (const node of walk(root, fetch, overlapping(start, end))) if (node.level === 0) yield node
    }
    return mapAhead(inBatches(leaves(), BATCH), BATCHES_AT_ONCE, async (nodes) => {
      const { offset } = present(nodes[0])
      return concat(await fetchNodes(nodes, fetch)).subarray(Math.max(0, start - offset), end - offset)
    })
  }
}

function ensureWhole({ bytes }: FileId): void {
  ensureIdLength(bytes.length === ID_BYTES + SIZE_BYTES)
}

function rootIn(id: FileId): TreeNode {
  ensureWhole(id)
  const { bytes } = id
  return rootOf(bytes.subarray(0, ID_BYTES), asBuffer(bytes).readUIntBE(ID_BYTES, SIZE_BYTES))
}
