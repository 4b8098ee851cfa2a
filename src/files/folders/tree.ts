import { asBuffer, MiB, NO_BYTES } from '../../base/bytes.ts'
import { ensure, present } from '../../base/errors.ts'
import { FolderIndex } from '../../generated/files.ts'

export const { Type } = FolderIndex
export type Entry = FolderIndex.Entry

export interface TreeEntry extends Entry {
  position: number
  depth: number
  pathBytes: number
  /** Where its content starts in the folder's stream. */
  offset: number
}

export const MAX_ENTRIES = 500_000
const MAX_DEPTH = 256
const MAX_NAME_BYTES = 1024
const MAX_TARGET_BYTES = 4096
/** Listing or saving a folder spells out every path. */
const MAX_BYTES_OF_PATHS = 128 * MiB
const MAX_LINKS_FOLLOWED = 40

/** Names are bytes, and Latin-1 gives each its own character. */
const spelt = (name: Uint8Array): string => asBuffer(name).toString('latin1')

/**
 * A folder's entries. Each names its parent, which must be a folder, and has one plain name: so no
 * entry of a tree can lie outside its root or behind a link, whoever wrote it.
 */
export class Tree {
  readonly entries: TreeEntry[] = []
  readonly #children = new Map<number, Map<string, TreeEntry>>()
  #contentBytes = 0
  #bytesOfPaths = 0

  constructor({ mode = 0o755, modifiedUs }: Partial<Entry> = {}) {
    this.#append({ type: Type.folder, mode, modifiedUs }, 0)
  }

  get root(): TreeEntry {
    return present(this.entries[0])
  }

  get contentBytes(): number {
    return this.#contentBytes
  }

  add(entry: Pick<Entry, 'parent' | 'name' | 'type'> & Partial<Entry>): TreeEntry {
    const { size = 0, target = NO_BYTES, modifiedUs = 0 } = entry
    const name = spelt(entry.name)
    const shown = JSON.stringify(asBuffer(entry.name).toString('utf8', 0, 100))
    const siblings = this.#children.get(entry.parent)
    ensure(this.entries.length < MAX_ENTRIES, 'TOO_LARGE', `A folder has at most ${MAX_ENTRIES} entries`)
    ensure(siblings !== undefined, 'INVALID_INPUT', `${shown} lies in something that is no folder`)
    ensure(
      !/^\.{0,2}$|[/\0]/.test(name) && name.length <= MAX_NAME_BYTES,
      'INVALID_INPUT',
      `${shown} is no name for an entry of a folder`,
    )
    ensure(!siblings.has(name), 'INVALID_INPUT', `${shown} occurs twice in one folder`)
    const depth = present(this.entries[entry.parent]).depth + 1
    ensure(depth <= MAX_DEPTH, 'TOO_LARGE', `Folders nest at most ${MAX_DEPTH} deep`)
    const isSound =
      (entry.type === Type.file || size === 0) &&
      (entry.type === Type.link) === target.length > 0 &&
      target.length <= MAX_TARGET_BYTES &&
      !target.includes(0) &&
      Math.abs(modifiedUs) < 8.64e18 &&
      Object.hasOwn(Type, entry.type)
    ensure(isSound, 'INVALID_INPUT', `${shown} has an impossible type, size, time or target`)
    const added = this.#append(entry, depth)
    siblings.set(name, added)
    this.#bytesOfPaths += added.pathBytes
    ensure(this.#bytesOfPaths <= MAX_BYTES_OF_PATHS, 'TOO_LARGE', "The folder's paths are too long in all")
    return added
  }

  /** Makes the newest entry, a file, longer. */
  grow(bytes: number): void {
    present(this.entries.at(-1)).size += bytes
    this.#contentBytes += bytes
  }

  child(folder: TreeEntry, name: Uint8Array): TreeEntry | undefined {
    return this.#children.get(folder.position)?.get(spelt(name))
  }

  childrenOf(folder: TreeEntry): TreeEntry[] {
    return [...(this.#children.get(folder.position)?.values() ?? [])]
  }

  /** `top` and everything in it, in the order of the stream. */
  subtree(top: TreeEntry): TreeEntry[] {
    const inside = new Set([top.position])
    const rest = this.entries.slice(top.position + 1)
    return [top, ...rest.filter(({ parent, position }) => inside.has(parent) && inside.add(position))]
  }

  /** The names that lead from `top` down to `entry`. */
  namesOf(entry: TreeEntry, top = this.root): Uint8Array[] {
    const names = []
    for (let at = entry; at !== top; at = present(this.entries[at.parent])) names.push(at.name)
    return names.reverse()
  }

  /** Follows links as far as they stay inside the tree. */
  find(path: string): TreeEntry | undefined {
    const steps = spelt(Buffer.from(path)).split('/').reverse()
    let at = this.root
    for (let step, links = 0; (step = steps.pop()) !== undefined;) {
      if (at.type !== Type.folder || (step === '..' && at === this.root)) return undefined
      if (step === '' || step === '.') continue
      const next = step === '..' ? this.entries[at.parent] : this.#childCalled(at, step)
      if (next === undefined) return undefined
      const target = spelt(next.target)
      if (next.type !== Type.link) at = next
      else if (target.startsWith('/') || ++links > MAX_LINKS_FOLLOWED) return undefined
      else steps.push(...target.split('/').reverse())
    }
    return at
  }

  /** A name that is not UTF-8 also answers to the text that it is listed as, unless another does too. */
  #childCalled(folder: TreeEntry, spelling: string): TreeEntry | undefined {
    const exact = this.#children.get(folder.position)?.get(spelling)
    const text = Buffer.from(spelling, 'latin1').toString()
    if (exact !== undefined || !text.includes('\ufffd')) return exact
    const alike = this.childrenOf(folder).filter(({ name }) => asBuffer(name).toString() === text)
    return alike.length === 1 ? alike[0] : undefined
  }

  #append(given: Pick<Entry, 'type'> & Partial<Entry>, depth: number): TreeEntry {
    const { type, parent = 0, name = NO_BYTES, size = 0, target = NO_BYTES, contentType = '' } = given
    const { mode = type === Type.file ? 0o644 : 0o755 } = given
    const modifiedUs = Number.isFinite(given.modifiedUs) ? given.modifiedUs : undefined
    const pathBytes = (this.entries[parent]?.pathBytes ?? 0) + name.length + 1
    const place = { position: this.entries.length, depth, pathBytes, offset: this.#contentBytes }
    // A stranger's folder must not bring set-user-id programs.
    const entry = { parent, name, type, mode: mode & 0o777, modifiedUs, size, target, contentType, ...place }
    this.entries.push(entry)
    this.#contentBytes += size
    if (type === Type.folder) this.#children.set(entry.position, new Map())
    return entry
  }
}
