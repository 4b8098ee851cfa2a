import { fromBase64Url, NO_BYTES, toBase64Url } from '../../base/bytes.ts'
import { Changes } from '../../base/changes.ts'
import { hasCode, present } from '../../base/errors.ts'
import { KeyedLock } from '../../base/limiter.ts'
import type { SliverPair } from '../../coding/blob.ts'
import type { Axis } from '../../coding/geometry.ts'
import { InconsistencyProof, KeptMetadata, type SliverResponse } from '../../generated/blobs.ts'
import type { Pieces } from '../../store/pieces.ts'

const PREFIX = 'blobs/'
const PARTS = { primary: 0, secondary: 1, metadata: 2 }
/** Marks what is left, or rebuilt so far, of a pair. Its missing parts are empty. */
const PARTIAL = '.partial'
const EVIDENCE = 'evidence'

const keyOf = (blobId: Uint8Array, name: number | string): string => `${PREFIX}${toBase64Url(blobId)}/${name}`

/** The sliver pairs on a member's disk: a piece for each blob and shard. */
export class SliverStore {
  /** Fires with the id of a blob of which a piece turned out to be damaged. */
  readonly damage = new Changes<Uint8Array>()
  readonly #pieces: Pieces
  readonly #locks = new KeyedLock()

  constructor(pieces: Pieces) {
    this.#pieces = pieces
  }

  /** Storing and collecting both look at the ledger first, and must not cross. */
  exclusively<T>(blobId: Uint8Array, work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    return this.#locks.run(toBase64Url(blobId), work, signal)
  }

  /** By the index alone. */
  lists(blobId: Uint8Array, shard: number): boolean {
    return this.#pieces.has(keyOf(blobId, shard))
  }

  /** Reads the pair to be sure. */
  async isWhole(blobId: Uint8Array, shard: number): Promise<boolean> {
    return (await this.#unlessDamaged(blobId, this.#pieces.getAll(keyOf(blobId, shard)))) !== undefined
  }

  async sliver(blobId: Uint8Array, shard: number, axis: Axis): Promise<Uint8Array | undefined> {
    return (await this.#parts(blobId, shard, [PARTS[axis]]))?.[0]
  }

  async metadata(blobId: Uint8Array, shard: number): Promise<KeptMetadata | undefined> {
    const [bytes] = (await this.#parts(blobId, shard, [PARTS.metadata])) ?? []
    return bytes && KeptMetadata.decode(bytes)
  }

  async sliverWithMetadata(
    blobId: Uint8Array,
    shard: number,
    axis: Axis,
  ): Promise<SliverResponse | undefined> {
    const [sliver, metadata] = (await this.#parts(blobId, shard, [PARTS[axis], PARTS.metadata])) ?? []
    return sliver && metadata && { sliver, metadata: KeptMetadata.decode(metadata) }
  }

  /** Replaces what is stored for the shard, by a whole pair or by part of one. */
  async put(
    blobId: Uint8Array,
    shard: number,
    pair: Partial<SliverPair>,
    metadata?: KeptMetadata,
  ): Promise<void> {
    const parts = [pair.primary, pair.secondary, metadata && KeptMetadata.encode(metadata)]
    const [whole, partial] = [keyOf(blobId, shard), keyOf(blobId, shard) + PARTIAL]
    const [kept, dropped] = parts.includes(undefined) ? [partial, whole] : [whole, partial]
    await this.#pieces.put(kept, ...parts.map((part) => part ?? NO_BYTES))
    await this.#pieces.delete(dropped)
  }

  async evidence(blobId: Uint8Array): Promise<InconsistencyProof | undefined> {
    const bytes = await this.#pieces.get(keyOf(blobId, EVIDENCE))
    return bytes && InconsistencyProof.decode(bytes)
  }

  putEvidence(blobId: Uint8Array, proof: InconsistencyProof): Promise<void> {
    return this.#pieces.put(keyOf(blobId, EVIDENCE), InconsistencyProof.encode(proof))
  }

  /** Deletes the blob's other pieces, and returns how many there were. */
  async keepOnly(
    blobId: Uint8Array,
    kept: () => { shards: readonly number[]; evidence: boolean },
  ): Promise<number> {
    if (!this.#pieces.mayDelete) return 0
    const prefix = keyOf(blobId, '')
    let deleted = 0
    for await (const key of this.#pieces.keys({ prefix })) {
      const name = key.slice(prefix.length)
      if (name === EVIDENCE ? kept().evidence : kept().shards.includes(parseInt(name))) continue
      await this.#pieces.delete(key)
      deleted++
    }
    return deleted
  }

  /** The blobs of which anything is stored, in the order of their ids' text. */
  async *blobIds(after = ''): AsyncGenerator<Uint8Array> {
    let previous = after
    for await (const key of this.#pieces.keys({ prefix: PREFIX, after: PREFIX + after })) {
      const id = present(key.split('/')[1])
      if (id !== previous) yield present(fromBase64Url(id))
      previous = id
    }
  }

  /** Gives `undefined` unless all of them are there. */
  async #parts(blobId: Uint8Array, shard: number, wanted: number[]): Promise<Uint8Array[] | undefined> {
    const key = keyOf(blobId, shard)
    const reading = this.#pieces.getAll(this.#pieces.has(key) ? key : key + PARTIAL, wanted)
    const parts = await this.#unlessDamaged(blobId, reading)
    return parts?.every(({ length }) => length > 0) ? parts : undefined
  }

  async #unlessDamaged<T>(blobId: Uint8Array, reading: Promise<T>): Promise<T | undefined> {
    try {
      return await reading
    } catch (error) {
      if (!hasCode(error, 'DAMAGED')) throw error
      this.damage.announce(blobId)
      return undefined
    }
  }
}
