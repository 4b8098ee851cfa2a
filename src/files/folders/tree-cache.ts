import { LRUCache } from 'lru-cache'
import { Limiter } from '../../base/limiter.ts'
import type { OpenFile } from '../storage-class.ts'
import { readTree } from './packing.ts'
import { MAX_ENTRIES, type Tree } from './tree.ts'

/** An index weighs as much as its entries, or as one entry for so many of its bytes. */
const BYTES_PER_ENTRY = 256
const LEAST_WEIGHT = 1000
const READ_AT_ONCE = 8
const WAITING = 1024

/** The indexes of the folders read lately, since serving a site asks for the same one again and again. */
export class TreeCache {
  readonly #trees = new LRUCache<string, Tree>({ maxSize: MAX_ENTRIES })
  readonly #reads = new Limiter(READ_AT_ONCE, WAITING)

  async treeOf(id: string, stream: OpenFile, signal: AbortSignal): Promise<Tree> {
    return this.#trees.get(id) ?? this.#reads.run(() => this.#load(id, stream, signal), signal)
  }

  async #load(id: string, stream: OpenFile, signal: AbortSignal): Promise<Tree> {
    const tree = this.#trees.get(id) ?? (await readTree(stream, signal))
    const byBytes = Math.ceil((stream.size - tree.contentBytes) / BYTES_PER_ENTRY)
    this.#trees.set(id, tree, { size: Math.max(LEAST_WEIGHT, tree.entries.length, byBytes) })
    return tree
  }
}
