import { existsSync } from 'node:fs'
import { realpath, rm, truncate, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { utf8 } from '../base/bytes.ts'
import { hasCode, HoldfastError, systemCode, toError } from '../base/errors.ts'
import { throwIfAborted } from '../base/signals.ts'
import { Database } from './database.ts'
import { explainDiskError, makeFolder, replaceFile, syncFolder } from './disk.ts'
import {
  checkFolder,
  DRAFT_MARKER,
  FORMAT,
  INDEX,
  MARKER,
  NEEDS_REPAIR,
  PIECES,
  WRITE_COUNT,
} from './format.ts'
import { checkIndex, ensureSound, lostWrites, needsRepair } from './index-check.ts'
import { LevelFiles } from './leveldb/files.ts'
import { Pieces } from './pieces.ts'
import { keepPrivate } from './privacy.ts'
import { WriteCount } from './write-count.ts'

// POSIX drops a process's lock when a second attempt of its own closes the lock file, so that
// attempt must never reach LevelDB.
const openInThisProcess = new Set<string>()

/** A peer's data on disk, locked for as long as it is open. */
export class DataFolder {
  readonly path: string
  readonly database: Database
  readonly pieces: Pieces
  /** The files that were missing or damaged, but can be written anew. */
  readonly renewed: string[] = []
  /** The files that other users can read, since their modes cannot be changed. */
  readonly exposed: string[] = []
  #notingDamage: Promise<void> | undefined

  private constructor(path: string, database: Database, pieces: Pieces) {
    this.path = path
    this.database = database
    this.pieces = pieces
    // A compaction may hide the damage from the next start's check.
    database.damaged.listen((damage) => {
      this.#notingDamage = replaceFile(join(path, NEEDS_REPAIR), utf8(`${damage}\n`)).catch(() => undefined)
    })
  }

  /** Refuses a folder whose index is damaged. */
  static async open(dir: string, capacity = Infinity): Promise<DataFolder> {
    let path, database
    try {
      const isNew = !(await checkFolder(dir))
      if (isNew) await begin(dir)
      path = await claim(dir)
      const count = await WriteCount.read(path)
      const { faults, isComplete } = isNew ? { faults: [], isComplete: true } : await checkIndex(path, count)
      ensureSound(faults)
      const exposed = await keepPrivate(path)
      database = await Database.open(join(path, INDEX), count)
      database.isChecked = isComplete
      ensureSound(lostWrites(path, count, database.writes))
      if (isNew) await writeMarker(path)
      const pieces = await Pieces.open(database, join(path, PIECES))
      await pieces.quota.setCapacity(capacity)
      const folder = new DataFolder(path, database, pieces)
      folder.exposed.push(...exposed)
      if (count.found === undefined && database.writes > 0) folder.renewed.push(WRITE_COUNT)
      return folder
    } catch (error) {
      await database?.close()
      if (path !== undefined) openInThisProcess.delete(path)
      throw explain(dir, error)
    }
  }

  /** Whether `dir` is a peer's folder already. It throws if it can be none, and writes nothing. */
  static check(dir: string): Promise<boolean> {
    return checkFolder(dir).catch((error: unknown) => {
      throw explain(dir, error)
    })
  }

  static existsAt(dir: string): boolean {
    return existsSync(join(dir, MARKER))
  }

  /** Reads all of the index's tables while it is open. */
  async checkIndex(signal: AbortSignal): Promise<void> {
    const files = await LevelFiles.list(this.database.path)
    // The listing may have crossed a compaction.
    files.faults.length = 0
    for (const name of files.tables) {
      throwIfAborted(signal)
      await files.readTable(name)
    }
    for (const { text } of files.faults) this.database.noteDamage(text)
    this.database.isChecked = true
  }

  /** Frees a block or two of a full disk: LevelDB's notes on its own work, which nothing reads. */
  async freeSomeRoom(): Promise<void> {
    for (const name of ['LOG', 'LOG.old'])
      await truncate(join(this.database.path, name)).catch(() => undefined)
  }

  async close(): Promise<void> {
    await this.pieces.quota.close()
    await this.database.close()
    await this.#notingDamage
    openInThisProcess.delete(this.path)
  }
}

/** For work on a folder that may not open. It gets the folder's real path. */
export async function whileLocked<T>(dir: string, work: (path: string) => Promise<T>): Promise<T> {
  const path = await claim(dir)
  try {
    await keepPrivate(path)
    return await work(path)
  } catch (error) {
    throw explain(dir, explainDiskError(error))
  } finally {
    openInThisProcess.delete(path)
  }
}

async function claim(dir: string): Promise<string> {
  const path = await realpath(dir)
  if (openInThisProcess.has(path)) throw inUse(dir)
  openInThisProcess.add(path)
  return path
}

/** If the making is cut short, the draft shows that what lies beside it is ours, and may be finished. */
async function begin(dir: string): Promise<void> {
  await makeFolder(dir)
  await writeFile(join(dir, DRAFT_MARKER), '')
  await syncFolder(dir)
  for (const name of [INDEX, PIECES]) await makeFolder(join(dir, name))
}

export async function writeMarker(dir: string): Promise<void> {
  await replaceFile(join(dir, MARKER), utf8(`${JSON.stringify({ format: FORMAT })}\n`))
  await rm(join(dir, DRAFT_MARKER), { force: true })
}

function inUse(dir: string): HoldfastError {
  return new HoldfastError('DIR_IN_USE', `${dir} is in use by another peer; stop it or choose another folder`)
}

function explain(dir: string, error: unknown): HoldfastError {
  if (hasCode(error, 'DAMAGED')) return needsRepair(error.message)
  if (error instanceof HoldfastError) return error
  const cause = toError(toError(error).cause ?? error)
  if (systemCode(cause) === 'LEVEL_LOCKED') return inUse(dir)
  if (systemCode(cause) === 'LEVEL_CORRUPTION') return needsRepair(`${join(dir, INDEX)} is damaged`)
  return new HoldfastError('INVALID_DIR', `Cannot use ${dir} as a data folder: ${cause.message}`, { cause })
}
