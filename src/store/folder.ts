import { existsSync } from 'node:fs'
import { realpath } from 'node:fs/promises'
import { join } from 'node:path'
import { utf8 } from '../base/bytes.ts'
import { ensure, HoldfastError, systemCode, toError } from '../base/errors.ts'
import { Database } from './database.ts'
import { makeFolder, readTextIfPresent, replaceFile } from './disk.ts'
import { Pieces } from './pieces.ts'

const FORMAT = 1
const MARKER = 'holdfast.json'

// POSIX drops a process's lock when a second attempt of its own closes the lock file, so that
// attempt must never reach LevelDB.
const openInThisProcess = new Set<string>()

/** A peer's data on disk, locked for as long as it is open. */
export class DataFolder {
  readonly path: string
  readonly database: Database
  readonly pieces: Pieces

  private constructor(path: string, database: Database, capacity: number) {
    this.path = path
    this.database = database
    this.pieces = new Pieces(database, join(path, 'pieces'), capacity)
  }

  static async open(dir: string, capacity = Infinity): Promise<DataFolder> {
    const path = await prepare(dir).catch((error: unknown) => {
      throw explain(dir, error)
    })
    if (openInThisProcess.has(path)) throw inUse(dir)
    openInThisProcess.add(path)
    try {
      return new DataFolder(path, await Database.open(join(path, 'index')), capacity)
    } catch (error) {
      openInThisProcess.delete(path)
      throw explain(dir, error)
    }
  }

  static existsAt(dir: string): boolean {
    return existsSync(join(dir, MARKER))
  }

  async close(): Promise<void> {
    await this.database.close()
    openInThisProcess.delete(this.path)
  }
}

/** Checks the folder's format, or marks a new folder with it. Returns its real path. */
async function prepare(dir: string): Promise<string> {
  await makeFolder(dir)
  const marker = await readTextIfPresent(join(dir, MARKER))
  if (marker === undefined) {
    const taken = ['index', 'pieces'].find((name) => existsSync(join(dir, name)))
    ensure(
      taken === undefined,
      'INVALID_DIR',
      `${dir} holds "${taken ?? ''}" but no ${MARKER}; choose another folder`,
    )
    await replaceFile(join(dir, MARKER), utf8(`${JSON.stringify({ format: FORMAT })}\n`))
  } else {
    const format = Number(/"format"\s*:\s*(\d+)/.exec(marker)?.[1])
    ensure(format >= 1, 'INVALID_DIR', `${join(dir, MARKER)} names no format; restore it from a backup`)
    ensure(
      format <= FORMAT,
      'INVALID_DIR',
      `${dir} has format ${format}, newer than ${FORMAT}; upgrade Holdfast`,
    )
  }
  return realpath(dir)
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
