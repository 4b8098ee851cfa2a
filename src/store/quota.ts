import { KiB, MiB } from '../base/bytes.ts'
import { ensure } from '../base/errors.ts'
import type { Database } from './database.ts'
import { diskIsFull, diskSpace, sizeOfFiles } from './disk.ts'
import { onDisk, type Tally } from './tally.ts'

/** Pieces may take this much of any capacity, however large the peer's own records are. */
const LEAST_FOR_PIECES = MiB
/** Left free on the disk, so that the ledger and LevelDB's compactions go on when pieces are refused. */
const DISK_RESERVE = { bytes: 64 * MiB, share: 0.1 }
/** The share of the capacity by which the overhead may drift before something is done about it. */
const SLACK = 0.02
/** While LevelDB compacts it holds its upper levels twice, and they swell when writes come fast. */
const HEADROOM = { base: 64 * MiB, shareOfIndex: 1 / 8, most: 256 * MiB }
/** So much of the index may lie in LevelDB's log, which is held twice, garbage and all, as it becomes a table. */
const LOG_BYTES = 4 * MiB
/** The peer's own records are never refused, and go on growing when it is full. */
const FOR_RECORDS = { bytes: 2 * LOG_BYTES, share: 0.1 }
const MEASURE_PAUSE_MS = 1000
/** A large index is measured more rarely: the pause is this many times as long as the measuring. */
const MEASURE_REST_FACTOR = 50

/**
 * Keeps the whole data folder within its capacity. Pieces are counted as they come and go. The rest,
 * which is the ledger, the services' records and what LevelDB has yet to compact, is measured.
 */
export class Quota {
  #capacity = Infinity
  readonly #database: Database
  readonly #tally: Tally
  readonly #compact: () => Promise<void>
  #reserved = 0
  /** The index's size less its pieces' entries. Compression can make it negative. */
  #overhead = 0
  #measured = { at: -Infinity, pauseMs: 0, bytesWritten: 0, garbage: 0 }
  #measuring: Promise<void> | undefined
  #compacting: Promise<void> | undefined
  #isClosed = false

  constructor(database: Database, tally: Tally, compact: () => Promise<void>) {
    this.#database = database
    this.#tally = tally
    this.#compact = compact
  }

  get capacity(): number {
    return this.#capacity
  }

  /** What `du` says of the folder, as of the last `measure()` and the pieces since. */
  get used(): number {
    return Math.max(0, onDisk(this.#tally.total) + this.#presentOverhead())
  }

  get room(): number {
    this.#keepUp()
    return Math.max(0, Math.min(Math.floor(this.#allowedRoom()), this.diskRoom))
  }

  /** The room for large pieces and for those in the index, once any compaction under way has ended. */
  async forecast(): Promise<{ inFiles: number; inIndex: number }> {
    this.#keepUp()
    await (this.#compacting ?? this.#measuring)
    const { room } = this
    const { total } = this.#tally
    const { base, shareOfIndex, most } = HEADROOM
    // Entries and their headroom grow together, by whichever of its three limits is lowest.
    const both = this.#spareRoom() + this.#headroom()
    const inIndex = Math.max(
      (both - total.inIndex) / 2,
      (both - base - shareOfIndex * total.inIndex) / (1 + shareOfIndex),
      both - most,
      this.#leastForPieces() - onDisk(total),
    )
    return { inFiles: room, inIndex: Math.max(0, Math.floor(Math.min(room, inIndex))) }
  }

  /** What pieces may still take of the disk itself. */
  get diskRoom(): number {
    const { free, total } = diskSpace(this.#database.path)
    return free - Math.min(DISK_RESERVE.bytes, DISK_RESERVE.share * total) - this.#reserved
  }

  /** Garbage goes by compaction, and a ledger that has grown a little is no reason to move data. */
  get excess(): number {
    this.#keepUp()
    // Not their sum, since a compaction that is under way has been measured as overhead.
    const overhead = Math.max(this.#headroom(), this.#presentOverhead() - this.#tally.total.garbage)
    const over = onDisk(this.#tally.total) - Math.max(this.#capacity - overhead, this.#leastForPieces())
    return Math.max(0, Math.ceil(over - Math.max(SLACK * this.#capacity, 64 * KiB)))
  }

  async setCapacity(bytes: number): Promise<void> {
    this.#capacity = bytes
    if (bytes < Infinity) await this.measure()
  }

  /** Sets room aside for a piece, or throws `NO_SPACE`. Resolves to the function that gives it back. */
  async reserve(growth: number): Promise<() => void> {
    if (growth <= 0) return () => undefined
    this.#keepUp()
    if (growth > this.#spareRoom()) await (this.#compacting ?? this.#measuring)
    ensure(
      growth <= this.#allowedRoom(),
      'NO_SPACE',
      `This peer has reached its capacity of ${this.#capacity} bytes`,
    )
    if (growth > this.diskRoom) throw diskIsFull()
    let held = growth
    this.#reserved += held
    return () => {
      this.#reserved -= held
      held = 0
    }
  }

  measure(): Promise<void> {
    return (this.#measuring ??= this.#measure().finally(() => (this.#measuring = undefined)))
  }

  async close(): Promise<void> {
    this.#isClosed = true
    await Promise.all([this.#compacting, this.#measuring])
  }

  #presentOverhead(): number {
    return this.#overhead + this.#tally.total.garbage - this.#measured.garbage
  }

  #leastForPieces(): number {
    return Math.min(this.#capacity, LEAST_FOR_PIECES)
  }

  #headroom(): number {
    const { inIndex } = this.#tally.total
    return Math.min(inIndex, HEADROOM.base + HEADROOM.shareOfIndex * inIndex, HEADROOM.most)
  }

  /** What is free once the records have room to grow, and LevelDB to compact. */
  #spareRoom(): number {
    const { total } = this.#tally
    const forRecords = Math.min(FOR_RECORDS.bytes, FOR_RECORDS.share * this.#capacity)
    const overhead = Math.max(0, this.#presentOverhead())
    const forLog = Math.min(LOG_BYTES, total.inIndex + overhead)
    const kept = overhead + Math.max(this.#headroom() + forRecords, forLog)
    return this.#capacity - kept - onDisk(total) - this.#reserved
  }

  #allowedRoom(): number {
    return Math.max(this.#spareRoom(), this.#leastForPieces() - onDisk(this.#tally.total) - this.#reserved)
  }

  /** Starts what is due, and waits for none of it. */
  #keepUp(): void {
    if (this.#capacity === Infinity || this.#isClosed) return
    const slack = Math.max(SLACK * this.#capacity, 256 * KiB)
    const { at, pauseMs, bytesWritten } = this.#measured
    const isStale = this.#database.bytesWritten - bytesWritten > slack / 2 || performance.now() > at + pauseMs
    if (this.#tally.total.garbage > slack && this.#spareRoom() < slack)
      this.#compacting ??= this.#collectGarbage().finally(() => (this.#compacting = undefined))
    else if (isStale) void this.measure()
  }

  async #collectGarbage(): Promise<void> {
    // A compaction that fails leaves the index as it was, which the next measure shows.
    await this.#compact().catch(() => undefined)
    await this.#measuring
    this.#overhead = this.#presentOverhead()
    this.#tally.forgetGarbage()
    this.#measured.garbage = 0
    await this.measure()
  }

  async #measure(): Promise<void> {
    const { bytesWritten, path } = this.#database
    const { inIndex, garbage } = this.#tally.total
    // The entries just counted may still be on their way to the disk.
    await this.#database.written()
    const startedAt = performance.now()
    const size = await sizeOfFiles(path).catch(() => inIndex + this.#overhead)
    const at = performance.now()
    this.#overhead = size - inIndex
    this.#measured = {
      at,
      pauseMs: Math.max(MEASURE_PAUSE_MS, MEASURE_REST_FACTOR * (at - startedAt)),
      bytesWritten,
      garbage,
    }
  }
}
