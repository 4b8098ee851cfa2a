import { concat, NO_BYTES } from '../base/bytes.ts'
import { Nothing } from '../base/codec.ts'
import { ensure, hasCode } from '../base/errors.ts'
import { KeyedLock } from '../base/limiter.ts'
import { sum } from '../base/lists.ts'
import { PieceEntry, PieceUsage } from '../generated/store.ts'
import { checksum, type Database, type KeyRange, type Shelf } from './database.ts'
import { explainDiskError } from './disk.ts'
import { PieceFiles } from './piece-files.ts'

// A file costs a sync of its own, so small pieces ride in the index's shared one.
const MAX_INLINE_BYTES = 16 * 1024

/**
 * The users' bytes that a peer holds, for every service, under one capacity. Keys start with the
 * service's name. A piece has one or more parts, written together and read alone.
 */
export class Pieces {
  readonly capacity: number
  readonly index: Shelf<PieceEntry>
  readonly files: PieceFiles
  readonly #database: Database
  readonly #claimedFiles: Shelf<null>
  readonly #savedUsage: Shelf<PieceUsage>
  readonly #usage: PieceUsage
  readonly #locks = new KeyedLock()
  #reservedBytes = 0

  constructor(database: Database, root: string, capacity: number) {
    this.capacity = capacity
    this.index = database.shelf('pieces', PieceEntry)
    this.files = new PieceFiles(root)
    this.#database = database
    this.#claimedFiles = database.shelf('piece-files', Nothing)
    this.#savedUsage = database.shelf('piece-usage', PieceUsage)
    this.#usage = this.#savedUsage.get('total') ?? { bytes: 0, count: 0 }
  }

  get usage(): PieceUsage {
    return { ...this.#usage }
  }

  /** Whether the index lists the piece; only reading it shows that it is whole. */
  has(key: string): boolean {
    return this.index.has(key)
  }

  keys(range: KeyRange): AsyncGenerator<string> {
    return this.index.keys(range)
  }

  /** Gives `undefined` for an unknown key, and throws `DAMAGED` for bytes that are lost or changed. */
  get(key: string, part = 0): Promise<Uint8Array | undefined> {
    return this.#locks.run(key, async () => {
      const entry = this.index.get(key)
      return entry && this.#readPart(key, entry, part)
    })
  }

  /** Every part, as `get` gives one. */
  getAll(key: string): Promise<Uint8Array[] | undefined> {
    return this.#locks.run(key, async () => {
      const entry = this.index.get(key)
      return entry && Promise.all(entry.parts.map((_, part) => this.#readPart(key, entry, part)))
    })
  }

  /** Resolves once the piece is on disk. Throws `NO_SPACE` rather than exceed the capacity. */
  put(key: string, ...parts: Uint8Array[]): Promise<void> {
    return this.#locks.run(key, async () => {
      const size = sum(parts.map(({ length }) => length))
      const growth = Math.max(0, size - sizeOf(this.#entryUnlessDamaged(key)))
      const fits = growth === 0 || this.#usage.bytes + this.#reservedBytes + growth <= this.capacity
      ensure(fits, 'NO_SPACE', `This peer has reached its capacity of ${this.capacity} bytes`)
      const summary = parts.map((part) => ({ length: part.length, crc32: checksum(part) }))
      this.#reservedBytes += growth
      try {
        await (size <= MAX_INLINE_BYTES
          ? this.#replace(key, { parts: summary, file: '', inline: concat(parts) })
          : this.files.create(parts, (file) =>
              this.#replace(key, { parts: summary, file, inline: NO_BYTES }),
            ))
      } catch (error) {
        throw explainDiskError(error)
      } finally {
        this.#reservedBytes -= growth
      }
    })
  }

  delete(key: string): Promise<void> {
    return this.#locks.run(key, async () => {
      if (this.has(key)) await this.#replace(key, undefined)
    })
  }

  /** Frees the space of files that a crash left behind. */
  sweep(): Promise<void> {
    return this.files.sweep((name) => this.#claimedFiles.has(name))
  }

  async #readPart(key: string, entry: PieceEntry, part: number): Promise<Uint8Array> {
    const offset = sum(entry.parts.slice(0, part).map(({ length }) => length))
    const { length = 0, crc32 } = entry.parts[part] ?? {}
    const bytes = entry.file
      ? await this.files.read(entry.file, offset, length)
      : entry.inline.subarray(offset, offset + length)
    ensure(bytes !== undefined && checksum(bytes) === crc32, 'DAMAGED', `The piece ${key} is damaged on disk`)
    return bytes
  }

  async #replace(key: string, entry: PieceEntry | undefined): Promise<void> {
    const old = this.#entryUnlessDamaged(key)
    const bytes = sizeOf(entry) - sizeOf(old)
    const count = Number(entry !== undefined) - Number(this.has(key))
    this.#usage.bytes += bytes
    this.#usage.count += count
    try {
      await this.#database.write([
        entry ? this.index.putting(key, entry) : this.index.deleting(key),
        ...(entry?.file ? [this.#claimedFiles.putting(entry.file, null)] : []),
        ...(old?.file ? [this.#claimedFiles.deleting(old.file)] : []),
        this.#savedUsage.putting('total', this.#usage),
      ])
    } catch (error) {
      this.#usage.bytes -= bytes
      this.#usage.count -= count
      throw error
    }
    if (old?.file) await this.files.remove(old.file)
  }

  /** A rotten entry must not stop its piece from being replaced or deleted. */
  #entryUnlessDamaged(key: string): PieceEntry | undefined {
    try {
      return this.index.get(key)
    } catch (error) {
      if (hasCode(error, 'DAMAGED')) return undefined
      throw error
    }
  }
}

function sizeOf(entry: PieceEntry | undefined): number {
  return sum(entry?.parts.map(({ length }) => length) ?? [])
}
