import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { LevelDatastore } from 'datastore-level'
import { asBuffer, MiB, u64 } from '../base/bytes.ts'
import { Changes } from '../base/changes.ts'
import type { Codec } from '../base/codec.ts'
import { hasCode, HoldfastError, present, systemCode } from '../base/errors.ts'
import { Grouped } from '../base/grouped.ts'
import { sum } from '../base/lists.ts'
import { ifIntact, withChecksum } from './checksum.ts'
import { diskIsFull, diskSpace, explainDiskError, sizeOfFiles } from './disk.ts'
import { eraseStandIn, openStandIn, openStandInElsewhere, type StandIn } from './stand-in.ts'
import type { WriteCount } from './write-count.ts'

export type Change = { type: 'put'; key: string; value: Uint8Array } | { type: 'del'; key: string }

export interface KeyRange {
  prefix?: string
  /** Start after this key. */
  after?: string
  limit?: number
}

type Level = LevelDatastore['db']

/** LevelDB has it; the type that the datastore shares with browsers does not. */
interface Compactable {
  compactRange(start: string, end: string): Promise<void>
}

/** Each write also saves how many there have been. */
export const WRITES_KEY = 'writes/1'
const AFTER_EVERY_KEY = '\u{10ffff}'
/** The free space that a write leaves, and that LevelDB needs to open again. */
const SPARE_BYTES = { write: MiB / 4, reopening: 12 * MiB }

/** A peer's indexes: ordered keys, checked values, and atomic writes that are synced in groups. */
export class Database {
  readonly path: string
  /** Since it was opened. */
  bytesWritten = 0
  /** Since it was made. */
  writes: number
  /** Whether all its files have passed a check since it was opened. */
  isChecked = true
  /** The first damage that was found since then. */
  damage: string | undefined
  readonly damaged = new Changes<string>()
  readonly #count: WriteCount
  /** Unless it has never had the room to open. */
  #original: Level | undefined
  readonly #writes = new Grouped<readonly Change[]>((groups) => this.#commit(groups.flat()))
  #standIn: StandIn | undefined
  /** Set once the disk has run out: the room that it takes to open the index again. */
  #reopeningBytes: number | undefined

  private constructor(path: string, level: Level, count: WriteCount) {
    this.path = path
    this.writes = countedWrites(level.getSync(WRITES_KEY)) ?? 0
    this.#count = count
  }

  /** On a full disk it opens for reading, and takes writes once there is room. */
  static async open(path: string, count: WriteCount): Promise<Database> {
    const exists = existsSync(join(path, 'CURRENT'))
    const logBytes = exists ? await sizeOfFiles(path, (name) => !name.endsWith('.ldb')) : 0
    try {
      if (exists && diskSpace(path).free < logBytes + SPARE_BYTES.write) throw diskIsFull()
      const { db } = new LevelDatastore(path)
      await db.open()
      // Only now, since the lock shows that nobody uses it. If it cannot go, it only takes room.
      await eraseStandIn(path).catch(() => undefined)
      const database = new Database(path, db, count)
      database.#original = db
      return database
    } catch (error) {
      if (!exists || !hasCode(explainDiskError(error), 'NO_SPACE')) throw explainDiskError(error)
      const standIn = await openStandInElsewhere(path)
      await eraseStandIn(path).catch(() => undefined)
      const database = new Database(path, standIn.db, count)
      database.#standIn = standIn
      // A table may be somewhat larger than its log.
      database.#reopeningBytes = 2 * logBytes + SPARE_BYTES.write
      return database
    }
  }

  /** Whether a copy serves the reads, so that nothing can be changed but by `write`. */
  get isStoodInFor(): boolean {
    return this.#standIn !== undefined
  }

  get isSound(): boolean {
    return this.isChecked && this.damage === undefined
  }

  noteDamage(damage: string): void {
    if (this.damage !== undefined) return
    this.damage = damage
    this.damaged.announce(damage)
  }

  /** Call it before saving a ledger block, or a vote on one. A repair then knows how far the peer had come. */
  noteHeight(height: number): void {
    this.#count.height = Math.max(this.#count.height, height)
  }

  shelf<T>(name: string, codec: Codec<T>): Shelf<T> {
    return new Shelf(this, () => this.#level, `${name}/`, codec)
  }

  /** All or nothing, and after every earlier write. Resolves once it is on disk. */
  write(changes: readonly Change[]): Promise<void> {
    return this.#writes.add(changes)
  }

  hasRoom(bytes = 0): boolean {
    return diskSpace(this.path).free >= bytes + (this.#reopeningBytes ?? SPARE_BYTES.write)
  }

  /** Throws `NO_SPACE` if the disk is too full for a write. */
  ensureRoom(bytes = 0): void {
    if (!this.hasRoom(bytes)) throw diskIsFull()
  }

  /** Resolves once every earlier write has ended, well or not. */
  async written(): Promise<void> {
    await this.#writes.add([]).catch(() => undefined)
  }

  /** Removes every shelf but those named. */
  async clearExcept(shelves: readonly string[]): Promise<void> {
    const keys = await this.#level.keys().all()
    const doomed = keys.filter((key) => !shelves.some((shelf) => key.startsWith(`${shelf}/`)))
    await this.write(doomed.map((key) => ({ type: 'del', key })))
  }

  /** Gives back the disk that a shelf's deleted values still take. */
  async compact(shelf: string): Promise<void> {
    if (this.isStoodInFor) throw diskIsFull()
    await (this.#level as Level & Compactable).compactRange(`${shelf}/`, `${shelf}/${AFTER_EVERY_KEY}`)
  }

  async close(): Promise<void> {
    await this.#writes.idle()
    await Promise.all([this.#original?.close(), this.#standIn?.remove(), this.#count.close()])
  }

  get #level(): Level {
    return this.#standIn?.db ?? present(this.#original)
  }

  /**
   * Once LevelDB has met a full disk, its log may be torn and it may refuse all further writes. So it
   * is kept from meeting one; if it does all the same, it only reads until there is room to reopen it.
   */
  async #commit(changes: Change[]): Promise<void> {
    if (changes.length === 0) return
    const bytes = sum(
      changes.map((change) => change.key.length + ('value' in change ? change.value.length : 0)),
    )
    this.ensureRoom(bytes)
    const isReopened = this.#reopeningBytes !== undefined
    try {
      if (isReopened) await this.#reopen()
      this.#reopeningBytes = undefined
      // After a repair the count goes on from the highest that was ever noted.
      const writes = Math.max(this.writes, this.#count.found?.writes ?? 0) + 1
      await this.#count.prepare(writes - 1)
      const counted: Change = { type: 'put', key: WRITES_KEY, value: withChecksum(u64(writes)) }
      // The datastore's own put never syncs.
      await this.#level.batch([...changes, counted], { sync: true })
      this.#count.note((this.writes = writes))
      this.bytesWritten += bytes
    } catch (thrown) {
      const error = explainDiskError(thrown)
      if (!hasCode(error, 'NO_SPACE')) throw error
      this.#reopeningBytes = SPARE_BYTES.reopening
      // It may only remember a compaction that failed while the disk was full.
      if (isReopened) throw error
      await this.#commit(changes)
    }
  }

  /** Reads cannot wait, and the ledger's must not fail, so a copy serves them until this has worked. */
  async #reopen(): Promise<void> {
    const standIn = (this.#standIn ??= await openStandIn(this.path))
    await this.#original?.close()
    await standIn.lock?.close()
    await (this.#original ??= new LevelDatastore(this.path).db).open().catch(async (error: unknown) => {
      await standIn.lock?.open()
      throw error
    })
    this.#standIn = undefined
    await standIn.remove()
  }
}

/** Values of one type, under keys of their own. */
export class Shelf<T> {
  readonly #database: Database
  readonly #level: () => Level
  readonly #prefix: string
  readonly #codec: Codec<T>

  constructor(database: Database, level: () => Level, prefix: string, codec: Codec<T>) {
    this.#database = database
    this.#level = level
    this.#prefix = prefix
    this.#codec = codec
  }

  /** Sees a write only once it is on disk. Throws `DAMAGED` for a value that has rotted. */
  get(key: string): T | undefined {
    const stored = this.#read(key)
    return stored === undefined ? undefined : this.#unseal(key, stored)
  }

  has(key: string): boolean {
    return this.#read(key) !== undefined
  }

  put(key: string, value: T): Promise<void> {
    return this.#database.write([this.putting(key, value)])
  }

  delete(key: string): Promise<void> {
    return this.#database.write([this.deleting(key)])
  }

  /** A change for `Database.write`, to be made together with others. */
  putting(key: string, value: T): Change {
    return { type: 'put', key: this.#prefix + key, value: withChecksum(this.#codec.encode(value)) }
  }

  deleting(key: string): Change {
    return { type: 'del', key: this.#prefix + key }
  }

  /** In key order, as they stand at this call. Throws `BUSY` if the index is reopened meanwhile. */
  entries(range: KeyRange = {}): AsyncGenerator<[string, T]> {
    return this.#unsealAll(this.#level().iterator(this.#bounds(range)))
  }

  /** In order. If the index is reopened meanwhile, it goes on with the keys that are there then. */
  async *keys({ prefix, after, limit = Infinity }: KeyRange = {}): AsyncGenerator<string> {
    for (;;) {
      try {
        for await (const key of this.#level().keys(this.#bounds({ prefix, after, limit }))) {
          limit--
          yield (after = key.slice(this.#prefix.length))
        }
        return
      } catch (error) {
        if (!wasCutOff(error)) throw this.#explain(error)
      }
    }
  }

  /** Removes the keys with `prefix`, or those of them `before` a key. Neither atomic nor synced. */
  async clear(prefix = '', before?: string): Promise<void> {
    if (this.#database.isStoodInFor) throw diskIsFull()
    await this.#level().clear({ ...this.#bounds({ prefix }), ...(before && { lt: this.#prefix + before }) })
  }

  #bounds({ prefix = '', after, limit = Infinity }: KeyRange): object {
    const start =
      after !== undefined && after >= prefix ? { gt: this.#prefix + after } : { gte: this.#prefix + prefix }
    return { ...start, lt: this.#prefix + prefix + AFTER_EVERY_KEY, limit }
  }

  async *#unsealAll(entries: AsyncIterable<[string, Uint8Array]>): AsyncGenerator<[string, T]> {
    try {
      for await (const [fullKey, stored] of entries) {
        const key = fullKey.slice(this.#prefix.length)
        yield [key, this.#unseal(key, stored)]
      }
    } catch (cause) {
      if (!wasCutOff(cause)) throw this.#explain(cause)
      throw new HoldfastError('BUSY', 'The index was closed during a listing; try again', { cause })
    }
  }

  #read(key: string): Uint8Array | undefined {
    try {
      return this.#level().getSync(this.#prefix + key)
    } catch (error) {
      throw this.#explain(error)
    }
  }

  #unseal(key: string, stored: Uint8Array): T {
    const bytes = ifIntact(stored)
    if (bytes === undefined)
      throw this.#damaged(`The stored value of ${this.#prefix}${key} fails its checksum`)
    return this.#codec.decode(bytes)
  }

  #explain(error: unknown): unknown {
    return systemCode(error) === 'LEVEL_CORRUPTION' ? this.#damaged('A table of the index is damaged') : error
  }

  #damaged(damage: string): HoldfastError {
    this.#database.noteDamage(damage)
    return new HoldfastError('DAMAGED', damage)
  }
}

/** Reads the value of `WRITES_KEY`. */
export function countedWrites(stored: Uint8Array | undefined): number | undefined {
  const bytes = stored && ifIntact(stored)
  return bytes && Number(asBuffer(bytes).readBigUInt64BE())
}

/** Closing a LevelDB ends its iterators. */
function wasCutOff(error: unknown): boolean {
  return systemCode(error) === 'LEVEL_ITERATOR_NOT_OPEN'
}

/** A number as part of a key, so that keys sort as their numbers do. */
export function sortable(number: number): string {
  return number.toString().padStart(16, '0')
}
