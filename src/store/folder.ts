import { existsSync } from 'node:fs'
import { realpath, rm, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { utf8 } from '../base/bytes.ts'
import { HoldfastError, systemCode, toError } from '../base/errors.ts'
import { Database } from './database.ts'
import { makeFolder, replaceFile, syncFolder } from './disk.ts'
import { checkFolder, DRAFT_MARKER, FORMAT, INDEX, MARKER, PIECES } from './format.ts'
import { Pieces } from './pieces.ts'

// POSIX drops a process's lock when a second attempt of its own closes the lock file, so that
// attempt must never reach LevelDB.
const openInThisProcess = new Set<string>()

/** A peer's data on disk, locked for as long as it is open. */
export class DataFolder {
  readonly path: string
  readonly database: Database
  readonly pieces: Pieces

  private constructor(path: string, database: Database, pieces: Pieces) {
    this.path = path
    this.database = database
    this.pieces = pieces
  }

  static async open(dir: string, capacity = Infinity): Promise<DataFolder> {
    let path, database
    try {
      const isNew = !(await checkFolder(dir))
      if (isNew) await begin(dir)
      const real = await realpath(dir)
      if (openInThisProcess.has(real)) throw inUse(dir)
      openInThisProcess.add((path = real))
      database = await Database.open(join(path, INDEX))
      if (isNew) await finish(path)
      const pieces = await Pieces.open(database, join(path, PIECES))
      await pieces.quota.setCapacity(capacity)
      return new DataFolder(path, database, pieces)
    } catch (error) {
      await database?.close()
      if (path !== undefined) openInThisProcess.delete(path)
      throw explain(dir, error)
    }
  }

  static existsAt(dir: string): boolean {
    return existsSync(join(dir, MARKER))
  }

  async close(): Promise<void> {
    await this.pieces.quota.close()
    await this.database.close()
    openInThisProcess.delete(this.path)
  }
}

/** If the making is cut short, the draft shows that what lies beside it is ours, and may be finished. */
async function begin(dir: string): Promise<void> {
  await makeFolder(dir)
  await writeFile(join(dir, DRAFT_MARKER), '')
  await syncFolder(dir)
  await makeFolder(join(dir, PIECES))
}

async function finish(dir: string): Promise<void> {
  await replaceFile(join(dir, MARKER), utf8(`${JSON.stringify({ format: FORMAT })}\n`))
  await rm(join(dir, DRAFT_MARKER), { force: true })
}

function inUse(dir: string): HoldfastError {
  return new HoldfastError('DIR_IN_USE', `${dir} is in use by another peer; stop it or choose another folder`)
}

function explain(dir: string, error: unknown): HoldfastError {
  if (error instanceof HoldfastError) return error
  const cause = toError(toError(error).cause ?? error)
  if (systemCode(cause) === 'LEVEL_LOCKED') return inUse(dir)
  return new HoldfastError('INVALID_DIR', `Cannot use ${dir} as a data folder: ${cause.message}`, { cause })
}
