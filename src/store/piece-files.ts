import { randomBytes } from 'node:crypto'
import { open, readdir, rm, rmdir } from 'node:fs/promises'
import { join } from 'node:path'
import { unsetBytes } from '../base/bytes.ts'
import { systemCode } from '../base/errors.ts'
import { Grouped } from '../base/grouped.ts'
import { makeFolder, syncFolder, writeNewFile } from './disk.ts'

// Files written together share a folder, and so one sync of it.
const FILES_PER_FOLDER = 4096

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
  readonly #root: string
  /** Names given out whose index entries may not be written yet. */
  readonly #unclaimed = new Set<string>()
  #folder: Folder | undefined

  constructor(root: string) {
    this.#root = root
  }

  pathOf(name: string): string {
    return join(this.#root, name)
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

  remove(name: string): Promise<void> {
    return rm(this.pathOf(name), { force: true })
  }

  /** Removes the files that a crash left without an index entry, and emptied folders. */
  async sweep(isClaimed: (name: string) => boolean): Promise<void> {
    await makeFolder(this.#root)
    for (const folder of await readdir(this.#root, { withFileTypes: true })) {
      if (!folder.isDirectory()) continue
      const names = (await readdir(this.pathOf(folder.name))).map((file) => `${folder.name}/${file}`)
      for (const name of names) {
        if (!this.#unclaimed.has(name) && !isClaimed(name)) await this.remove(name)
      }
      const unused = this.#unclaimed.size === 0 && folder.name !== this.#folder?.name
      if (unused && !names.some(isClaimed)) await rmdir(this.pathOf(folder.name)).catch(() => undefined)
    }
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
