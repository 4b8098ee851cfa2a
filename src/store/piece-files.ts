import { randomBytes } from 'node:crypto'
import { open, readdir, rename, rm, rmdir, stat, truncate, utimes } from 'node:fs/promises'
import { join } from 'node:path'
import { unsetBytes } from '../base/bytes.ts'
import { systemCode } from '../base/errors.ts'
import { Grouped } from '../base/grouped.ts'
import { makeFolder, syncFolder, writeNewFile } from './disk.ts'

// Files written together share a folder, and so one sync of it.
const FILES_PER_FOLDER = 4096
/** Other folders, such as a file system's lost+found, are not ours. */
const OWN_FOLDER = /^[\da-f]{16}$/
const SET_ASIDE = 'set-aside'
/** Starts the name of an empty file that stands for a deleted one, until the index has room to forget that. */
const EMPTIED = 'emptied.'
const SET_ASIDE_MS = 30 * 24 * 3_600_000

export interface Extent {
  offset: number
  length: number
}

interface Folder {
  name: string
  files: number
  made: Promise<void>
  syncs: Grouped<null>
}

/** Files that are written once under fresh names. */
export class PieceFiles {
  /** Files that the index still lists, though they were deleted. */
  readonly emptied = new Set<string>()
  readonly #root: string
  /** Files that are being written or deleted, and so may lack an index entry. */
  readonly #unclaimed = new Set<string>()
  #folder: Folder | undefined

  constructor(root: string) {
    this.#root = root
  }

  pathOf(name: string): string {
    return join(this.#root, name)
  }

  async load(): Promise<void> {
    for (const name of (await readdir(this.#root).catch(ignoreIfMissing)) ?? [])
      if (name.startsWith(EMPTIED)) this.emptied.add(name.slice(EMPTIED.length).replace('-', '/'))
  }

  /** Gives back a file's room, and needs none for that. */
  async empty(name: string): Promise<void> {
    await rename(this.pathOf(name), this.#emptiedPathOf(name)).catch(ignoreIfMissing)
    this.emptied.add(name)
    await truncate(this.#emptiedPathOf(name)).catch(ignoreIfMissing)
  }

  /** Writes and syncs a file, then has `claim` record its name. */
  async create(parts: readonly Uint8Array[], claim: (name: string) => Promise<void>): Promise<void> {
    const folder = this.#currentFolder()
    const name = `${folder.name}/${folder.files++}`
    this.#unclaimed.add(name)
    try {
      await folder.made
      await writeNewFile(this.pathOf(name), parts)
      await folder.syncs.add(null)
      await claim(name)
    } catch (error) {
      // The folder itself may be the trouble, so the next file gets a new one.
      this.#folder = undefined
      throw error
    } finally {
      this.#unclaimed.delete(name)
    }
  }

  /** Gives `undefined` if the file is missing, too short or unreadable. */
  async read(name: string, extents: readonly Extent[]): Promise<Uint8Array[] | undefined> {
    try {
      const file = await open(this.pathOf(name), 'r')
      const reads = await Promise.all(
        extents.map(({ offset, length }) => file.read(unsetBytes(length), 0, length, offset)),
      ).finally(() => file.close())
      const isWhole = reads.every(({ buffer, bytesRead }) => bytesRead === buffer.length)
      return isWhole ? reads.map(({ buffer }) => buffer) : undefined
    } catch (error) {
      if (systemCode(error) === 'ENOENT' || systemCode(error) === 'EIO') return undefined
      throw error
    }
  }

  /** Has `release` remove the file's name from the index, and then deletes the file. */
  async remove(name: string, release?: () => Promise<void>): Promise<void> {
    this.#unclaimed.add(name)
    try {
      await release?.()
      await rm(this.emptied.delete(name) ? this.#emptiedPathOf(name) : this.pathOf(name), { force: true })
    } finally {
      this.#unclaimed.delete(name)
    }
  }

  async *names({ withSetAside = false } = {}): AsyncGenerator<string> {
    for (const folder of [...(await this.#folders()), ...(withSetAside ? [SET_ASIDE] : [])])
      yield* await this.#namesIn(folder)
  }

  /** Keeps a file for a month more, in case it is the index that is wrong. */
  async setAside(name: string): Promise<void> {
    if (isSetAside(name)) return
    const path = this.pathOf(`${SET_ASIDE}/${name.replace('/', '-')}`)
    await makeFolder(this.pathOf(SET_ASIDE))
    await utimes(this.pathOf(name), new Date(), new Date())
    await rename(this.pathOf(name), path)
  }

  /** Undoes `setAside`, and resolves to the file's name. */
  async bringBack(name: string): Promise<string> {
    if (!isSetAside(name)) return name
    const folder = this.#currentFolder()
    const newName = `${folder.name}/${folder.files++}`
    await folder.made
    await rename(this.pathOf(name), this.pathOf(newName))
    await folder.syncs.add(null)
    return newName
  }

  /** Sets aside the files that have no index entry, and removes emptied folders. Resolves to how many files. */
  async sweep(isClaimed: (name: string) => boolean): Promise<number> {
    await makeFolder(this.#root)
    let count = 0
    for (const folder of await this.#folders()) {
      const names = await this.#namesIn(folder)
      for (const name of names) {
        if (this.#unclaimed.has(name) || isClaimed(name)) continue
        // Its piece may have been deleted since the listing.
        await this.setAside(name).then(() => count++, ignoreIfMissing)
      }
      const unused = this.#unclaimed.size === 0 && folder !== this.#folder?.name
      if (unused && !names.some(isClaimed)) await rmdir(this.pathOf(folder)).catch(() => undefined)
    }
    for (const name of await this.#namesIn(SET_ASIDE)) {
      if (Date.now() - (await stat(this.pathOf(name))).mtimeMs > SET_ASIDE_MS) await this.remove(name)
    }
    return count
  }

  #emptiedPathOf(name: string): string {
    return this.pathOf(EMPTIED + name.replace('/', '-'))
  }

  async #folders(): Promise<string[]> {
    return (await readdir(this.#root)).filter((name) => OWN_FOLDER.test(name))
  }

  async #namesIn(folder: string): Promise<string[]> {
    const files = await readdir(this.pathOf(folder)).catch(ignoreIfMissing)
    return (files ?? []).map((file) => `${folder}/${file}`)
  }

  #currentFolder(): Folder {
    if (this.#folder === undefined || this.#folder.files === FILES_PER_FOLDER) {
      const name = randomBytes(8).toString('hex')
      const path = this.pathOf(name)
      this.#folder = { name, files: 0, made: makeFolder(path), syncs: new Grouped(() => syncFolder(path)) }
    }
    return this.#folder
  }
}

function isSetAside(name: string): boolean {
  return name.startsWith(`${SET_ASIDE}/`)
}

function ignoreIfMissing(error: unknown): undefined {
  if (systemCode(error) !== 'ENOENT') throw error
}
