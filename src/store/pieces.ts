import { concat, NO_BYTES } from '../base/bytes.ts'
import { Changes } from '../base/changes.ts'
import { Nothing } from '../base/codec.ts'
import { hasCode, HoldfastError, present } from '../base/errors.ts'
import { KeyedLock } from '../base/limiter.ts'
import { range, sum } from '../base/lists.ts'
import { Recent } from '../base/recent.ts'
import { PieceEntry } from '../generated/store.ts'
import { checksum } from './checksum.ts'
import type { Database, KeyRange, Shelf } from './database.ts'
import { explainDiskError, inWholeBlocks } from './disk.ts'
import { PieceFiles } from './piece-files.ts'
import { labelOf } from './piece-labels.ts'
import { Quota } from './quota.ts'
import { type Footprint, NO_FOOTPRINT, onDisk, type PieceUsage, Tally } from './tally.ts'

// A file costs a sync of its own, so small pieces ride in the index's shared one.
const MAX_INLINE_BYTES = 16 * 1024
// Besides the key and the inline bytes: lengths, checksums, a file's name and claim, and LevelDB's framing.
const ENTRY_BYTES = 48
const SHELF = 'pieces'
const REMEMBERED_DAMAGE = 4096

type Held = Footprint & { file?: string }

export function pieceIndex(database: Database): Shelf<PieceEntry> {
  return database.shelf(SHELF, PieceEntry)
}

/** The names of the files that entries point to. */
export function claimsShelf(database: Database): Shelf<null> {
  return database.shelf('piece-files', Nothing)
}

/**
 * The users' bytes that a peer holds, for every service, under one capacity. Keys start with the
 * service's name. A piece has one or more parts, written together and read alone.
 */
export class Pieces {
  readonly index: Shelf<PieceEntry>
  readonly files: PieceFiles
  readonly quota: Quota
  /** Names each piece that a read finds damaged. */
  readonly damage = new Changes<string>()
  /** How many those are. */
  damaged = 0
  /** Whether the ledger is at least as far as when the pieces were stored. */
  isLedgerSure: () => boolean = () => true
  readonly #knownDamage = new Recent<string, true>(REMEMBERED_DAMAGE)
  readonly #database: Database
  readonly #claimedFiles: Shelf<null>
  readonly #tally: Tally
  readonly #locks = new KeyedLock()

  private constructor(database: Database, root: string, tally: Tally) {
    this.index = pieceIndex(database)
    this.files = new PieceFiles(root)
    this.quota = new Quota(database, tally, () => database.compact(SHELF))
    this.#database = database
    this.#claimedFiles = claimsShelf(database)
    this.#tally = tally
  }

  static async open(database: Database, root: string): Promise<Pieces> {
    const pieces = new Pieces(database, root, await Tally.load(database))
    await pieces.files.load()
    return pieces
  }

  get capacity(): number {
    return this.quota.capacity
  }

  /** A peer that is unsure of its index or its ledger cannot tell what is garbage. */
  get mayDelete(): boolean {
    return this.#database.isSound && this.isLedgerSure()
  }

  /** The disk that more pieces may take. */
  get room(): number {
    return this.quota.room
  }

  /** The bytes to hand over to get down to a capacity that was lowered. */
  get excess(): number {
    return this.quota.excess
  }

  /** The pieces' own bytes, without what the disk adds. */
  get usage(): PieceUsage {
    const { bytes, count } = this.#tally.total
    return { bytes, count }
  }

  get usageByService(): Record<string, PieceUsage> {
    return this.#tally.byService
  }

  /** Whether the index lists the piece; only reading it shows that it is whole. */
  has(key: string): boolean {
    return this.index.has(key) && !this.#isEmptied(key)
  }

  keys(bounds: KeyRange): AsyncGenerator<string> {
    return this.index.keys(bounds)
  }

  /** Gives `undefined` for an unknown key, and throws `DAMAGED` for bytes that are lost or changed. */
  async get(key: string, part = 0): Promise<Uint8Array | undefined> {
    return (await this.getAll(key, [part]))?.[0]
  }

  /** These parts, or else every part, as `get` gives one. */
  getAll(key: string, parts?: readonly number[]): Promise<Uint8Array[] | undefined> {
    return this.#locks.run(key, async () => {
      const entry = this.#isEmptied(key) ? undefined : this.index.get(key)
      return entry && this.#read(key, entry, parts ?? range(entry.parts.length))
    })
  }

  /** Resolves once the piece is on disk. Throws `NO_SPACE` rather than exceed the capacity. */
  put(key: string, ...parts: Uint8Array[]): Promise<void> {
    return this.#locks.run(key, async () => {
      const size = sum(parts.map(({ length }) => length))
      const isInline = size <= MAX_INLINE_BYTES
      const summary = parts.map((part) => ({ length: part.length, crc32: checksum(part) }))
      const label = isInline ? NO_BYTES : labelOf(key, summary)
      const [wanted, old] = [footprintOf(key, size, isInline, label.length), this.#heldAt(key)]
      const release = await this.quota.reserve(onDisk(wanted) - onDisk(old))
      const record = (file: string, inline: Uint8Array): Promise<void> => {
        // From here on the tally counts it.
        release()
        return this.#replace(key, old, { parts: summary, file, inline, labelBytes: label.length }, wanted)
      }
      try {
        await (isInline
          ? record('', concat(parts))
          : this.files.create([...parts, label], (file) => record(file, NO_BYTES)))
      } catch (error) {
        throw explainDiskError(error)
      } finally {
        release()
      }
    })
  }

  /** Unless `mayDelete`, it deletes only what is damaged. On a full disk the file goes first, and its entry later. */
  delete(key: string): Promise<void> {
    return this.#locks.run(key, async () => {
      const old = this.#heldAt(key)
      if (old.count === 0 || !(this.mayDelete || this.#knownDamage.has(key))) return
      await this.#replace(key, old, undefined, NO_FOOTPRINT).catch((error: unknown) => {
        if (!hasCode(error, 'NO_SPACE') || !old.file) throw error
        return this.files.empty(old.file)
      })
    })
  }

  /** Sets aside the files that no entry names, as a crash leaves them. Resolves to how many. */
  async sweep(): Promise<number> {
    if (!this.mayDelete || !this.#database.hasRoom()) return 0
    if (this.files.emptied.size > 0) await this.#forgetEmptied()
    return this.files.sweep((name) => this.#claimedFiles.has(name))
  }

  async #forgetEmptied(): Promise<void> {
    for await (const key of this.index.keys())
      await this.#locks.run(key, async () => {
        if (this.#isEmptied(key)) await this.#replace(key, this.#heldAt(key), undefined, NO_FOOTPRINT)
      })
    for (const name of this.files.emptied) if (!this.#claimedFiles.has(name)) await this.files.remove(name)
  }

  #isEmptied(key: string): boolean {
    const { emptied } = this.files
    return emptied.size > 0 && emptied.has(this.#heldAt(key).file ?? '')
  }

  async #read(key: string, entry: PieceEntry, parts: readonly number[]): Promise<Uint8Array[]> {
    const lengths = entry.parts.map(({ length }) => length)
    const extents = parts.map((part) => ({ offset: sum(lengths.slice(0, part)), length: lengths[part] ?? 0 }))
    const read = entry.file
      ? await this.files.read(entry.file, extents)
      : extents.map(({ offset, length }) => entry.inline.subarray(offset, offset + length))
    const isIntact = read?.every((bytes, at) => checksum(bytes) === entry.parts[present(parts[at])]?.crc32)
    if (read !== undefined && isIntact === true) return read
    if (!this.#knownDamage.has(key)) {
      this.#knownDamage.set(key, true)
      this.damaged++
      this.damage.announce(key)
    }
    throw new HoldfastError('DAMAGED', `The piece ${key} is damaged on disk`)
  }

  async #replace(key: string, old: Held, entry: PieceEntry | undefined, footprint: Footprint): Promise<void> {
    const save = (): Promise<void> => this.#save(key, old, entry, footprint)
    await (old.file ? this.files.remove(old.file, save) : save())
    this.#knownDamage.delete(key)
  }

  async #save(key: string, old: Held, entry: PieceEntry | undefined, footprint: Footprint): Promise<void> {
    try {
      await this.#database.write([
        entry ? this.index.putting(key, entry) : this.index.deleting(key),
        ...(entry?.file ? [this.#claimedFiles.putting(entry.file, null)] : []),
        ...(old.file ? [this.#claimedFiles.deleting(old.file)] : []),
        this.#tally.exchange(key, old, footprint),
      ])
    } catch (error) {
      this.#tally.exchange(key, footprint, old)
      throw error
    }
  }

  #heldAt(key: string): Held {
    try {
      const entry = this.index.get(key)
      return entry === undefined ? NO_FOOTPRINT : { ...footprintOfEntry(key, entry), file: entry.file }
    } catch (error) {
      // A rotten entry must not stop its piece from being replaced or deleted.
      if (hasCode(error, 'DAMAGED')) return footprintOf(key, 0, true, 0)
      throw error
    }
  }
}

export function footprintOfEntry(key: string, { parts, file, labelBytes }: PieceEntry): Footprint {
  return footprintOf(key, sum(parts.map(({ length }) => length)), file === '', labelBytes)
}

function footprintOf(key: string, bytes: number, isInline: boolean, labelBytes: number): Footprint {
  const inIndex = key.length + ENTRY_BYTES + (isInline ? bytes : 0)
  return { bytes, count: 1, inFiles: isInline ? 0 : inWholeBlocks(bytes + labelBytes), inIndex }
}
