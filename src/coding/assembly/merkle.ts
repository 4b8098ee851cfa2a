// The leaves and nodes of Walrus's Merkle trees, in batches.
import { DIGEST_BYTES, hashTwo } from './blake2b'

const LEAF_PREFIX: u8 = 0
const PARENT_PREFIX: u8 = 1

const MAX_LEAVES: usize = 2048
const LEVEL = memory.data(<i32>((MAX_LEAVES + 1) * DIGEST_BYTES), 16)

/** The messages lie end to end, and so do their digests, which may overwrite them. */
function hashEach(prefix: u8, messages: usize, length: usize, count: usize, digests: usize): void {
  for (let a: usize = 0; a < count; a += 2) {
    const b = min(a + 1, count - 1)
    const digestA = digests + a * DIGEST_BYTES
    hashTwo(prefix, messages + a * length, messages + b * length, length, digestA, digests + b * DIGEST_BYTES)
  }
}

export function hashLeaves(symbols: usize, symbolBytes: usize, count: usize, digests: usize): void {
  hashEach(LEAF_PREFIX, symbols, symbolBytes, count, digests)
}

function copyDigest(to: usize, from: usize): void {
  v128.store(to, v128.load(from))
  v128.store(to, v128.load(from, 16), 16)
}

/** Finds the node `levels` above `count` nodes that lie `step` bytes apart. */
export function foldNodes(nodes: usize, step: usize, count: usize, levels: u32, ancestor: usize): void {
  for (let i: usize = 0; i < count; i++) copyDigest(LEVEL + i * DIGEST_BYTES, nodes + i * step)
  for (; levels > 0; levels--) {
    if (count % 2 === 1) memory.fill(LEVEL + count * DIGEST_BYTES, 0, DIGEST_BYTES)
    count = (count + 1) / 2
    hashEach(PARENT_PREFIX, LEVEL, 2 * DIGEST_BYTES, count, LEVEL)
  }
  copyDigest(ancestor, LEVEL)
}
