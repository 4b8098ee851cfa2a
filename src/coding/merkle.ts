// Walrus's Merkle tree. A level with an odd count is padded with one node of zeros.
import { hash } from '../base/blake2b.ts'
import { concat } from '../base/bytes.ts'
import { ensure, present } from '../base/errors.ts'
import { range } from '../base/lists.ts'
import { isIndex } from './geometry.ts'

export const DIGEST_BYTES = 32

const LEAF_PREFIX = Uint8Array.of(0)
const PARENT_PREFIX = Uint8Array.of(1)
const EMPTY_NODE = new Uint8Array(DIGEST_BYTES)

function parentsOf(level: Uint8Array[]): Uint8Array[] {
  return range(Math.ceil(level.length / 2)).map((parent) =>
    hash(PARENT_PREFIX, present(level[2 * parent]), level[2 * parent + 1] ?? EMPTY_NODE),
  )
}

export class MerkleTree {
  readonly root: Uint8Array
  readonly #leafCount: number
  /** From the leaves up, without the root. */
  readonly #levels: Uint8Array[][] = []

  /** `leaves` are the data, unless the kernel has `hashed` them already. */
  constructor(leaves: readonly Uint8Array[], { hashed = false } = {}) {
    let level = leaves.map((leaf) => (hashed ? leaf : hash(LEAF_PREFIX, leaf)))
    for (; level.length > 1; level = parentsOf(level)) this.#levels.push(level)
    this.root = level[0] ?? EMPTY_NODE.slice()
    this.#leafCount = leaves.length
  }

  /** The siblings from the leaf upward, joined. */
  proof(index: number): Uint8Array {
    ensure(isIndex(index, this.#leafCount), 'INVALID_INPUT', `The tree has no leaf ${index}`)
    return concat(this.#levels.map((level, depth) => level[(index >> depth) ^ 1] ?? EMPTY_NODE))
  }
}

/** The levels above the leaves. */
export function heightOf(leafCount: number): number {
  return Math.ceil(Math.log2(leafCount))
}

/** The root that a proof leads to; `undefined` for a malformed proof or index. */
export function rootFromProof(
  leaf: Uint8Array,
  index: number,
  leafCount: number,
  proof: Uint8Array,
): Uint8Array | undefined {
  if (!isIndex(index, leafCount) || proof.length !== heightOf(leafCount) * DIGEST_BYTES) return undefined
  let node = hash(LEAF_PREFIX, leaf)
  for (let at = 0, place = index; at < proof.length; at += DIGEST_BYTES, place = Math.floor(place / 2)) {
    const sibling = proof.subarray(at, at + DIGEST_BYTES)
    node = place % 2 === 0 ? hash(PARENT_PREFIX, node, sibling) : hash(PARENT_PREFIX, sibling, node)
  }
  return node
}
