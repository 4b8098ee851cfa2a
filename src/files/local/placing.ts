import type { Stats } from 'node:fs'
import { chmod, lutimes, mkdir, rename, rm, symlink } from 'node:fs/promises'
import { asBuffer } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { forEachAhead } from '../../base/pipeline.ts'
import { type Tree, type TreeEntry, Type } from '../folders/tree.ts'
import { type DraftFile, isDraftName } from './draft.ts'
import { pathUnder, statsIfPresent } from './paths.ts'

const AT_ONCE = 16
/** What Windows reads as a separator, a drive, a stream, a step up or another entry's short name. */
const SPECIAL_ON_WINDOWS = /[\\:]|^[. ]+$|^holdfa~\d/i

/** Refuses to put something in the place of `existing`. Even `force` never removes a folder. */
export function ensureReplaceable(path: Buffer, existing: Stats | undefined, force: boolean): void {
  if (existing === undefined) return
  const shown = path.toString()
  ensure(!existing.isDirectory(), 'INVALID_INPUT', `Cannot write ${shown}: it is a folder`)
  ensure(force, 'INVALID_INPUT', `${shown} exists; choose another path, or overwrite it with --force`)
}

/** Puts a stored folder, or a file of one, on the disk. It follows no link, stored or found there. */
export class Placing {
  readonly #tree: Tree
  readonly #top: TreeEntry
  readonly #entries: TreeEntry[]

  constructor(tree: Tree, top: TreeEntry) {
    this.#tree = tree
    this.#top = top
    this.#entries = tree.subtree(top)
    for (const { name } of this.#entries.slice(1)) {
      const shown = asBuffer(name).toString()
      ensure(
        !isDraftName(name),
        'INVALID_INPUT',
        `The folder holds ${shown}, a name that is kept for downloads`,
      )
      const isAllowed = process.platform !== 'win32' || !SPECIAL_ON_WINDOWS.test(shown)
      ensure(isAllowed, 'INVALID_INPUT', `Windows allows no file named ${shown}`)
    }
  }

  filesUnder(root: Buffer): DraftFile[] {
    return this.#ofType(Type.file).map((entry) => ({ path: this.#pathOf(entry, root), size: entry.size }))
  }

  async makeFolders(root: Buffer): Promise<void> {
    for (const entry of this.#ofType(Type.folder)) await mkdir(this.#pathOf(entry, root), { recursive: true })
  }

  /** Links come last, so that nothing is written through one, even where two names differ only in case. */
  async finishFiles(root: Buffer): Promise<void> {
    await forEachAhead(this.#ofType(Type.file), AT_ONCE, (entry) => this.#restore(entry, root))
    for (const entry of this.#ofType(Type.link)) {
      await symlink(asBuffer(entry.target), this.#pathOf(entry, root))
      await this.#restore(entry, root)
    }
  }

  /** The entries to move to `root`. Where a folder is there already, its children go into it one by one. */
  async planMoves(root: Buffer, force: boolean, entry = this.#top): Promise<TreeEntry[]> {
    const path = this.#pathOf(entry, root)
    const existing = await statsIfPresent(path)
    if (entry.type !== Type.folder || !existing?.isDirectory()) {
      ensureReplaceable(path, existing, force)
      return [entry]
    }
    const moves = []
    for (const child of this.#tree.childrenOf(entry)) moves.push(await this.planMoves(root, force, child))
    return moves.flat()
  }

  /** Folders that were there keep their own modes. */
  async move(from: Buffer, to: Buffer, force: boolean): Promise<void> {
    const moved = new Set<number>()
    for (const entry of await this.planMoves(to, force)) {
      const path = this.#pathOf(entry, to)
      if (force && entry.type === Type.folder) await rm(path, { force: true })
      await rename(this.#pathOf(entry, from), path)
      moved.add(entry.position)
    }
    const made = this.#ofType(Type.folder).filter(
      ({ position, parent }) => moved.has(position) || (moved.has(parent) && moved.add(position)),
    )
    for (const entry of made.reverse()) await this.#restore(entry, to)
  }

  async #restore(entry: TreeEntry, root: Buffer): Promise<void> {
    const path = this.#pathOf(entry, root)
    if (entry.type !== Type.link) await chmod(path, entry.mode)
    if (entry.modifiedUs === undefined) return
    // As text, since Node takes a negative number for "now"; and mid-microsecond, since it cuts off the rest.
    const seconds = String((entry.modifiedUs + Math.sign(entry.modifiedUs) / 2) / 1e6)
    await lutimes(path, seconds, seconds)
  }

  #ofType(type: TreeEntry['type']): TreeEntry[] {
    return this.#entries.filter((entry) => entry.type === type)
  }

  #pathOf(entry: TreeEntry, root: Buffer): Buffer {
    return pathUnder(root, this.#tree.namesOf(entry, this.#top))
  }
}
