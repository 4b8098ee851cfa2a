// The leaves and nodes of Walrus's Merkle trees, in batches.
import { DIGEST_BYTES, finishHashing, hashSoon, startHashing } from './blake2b'

const LEAF_PREFIX: u8 = 0
const PARENT_PREFIX: u8 = 1

const MAX_LEAVES: usize = 2048
/** With room for the node of zeros that pads an odd count. */
const LEVEL_BYTES = <i32>((MAX_LEAVES + 1) * DIGEST_BYTES)
const LEVEL_A = memory.data(LEVEL_BYTES, 16)
const LEVEL_B = memory.data(LEVEL_BYTES, 16)

/** The symbols lie in `runs` of `width`, which start `step` bytes apart. Their digests lie end to end. */
export function hashLeaves(
  symbols: usize,
  length: usize,
  width: usize,
  runs: usize,
  step: usize,
  digests: usize,
): void {
  startHashing(LEAF_PREFIX, length)
  for (let at: usize = 0; at < runs * width; at++)
    hashSoon(symbols + (at / width) * step + (at % width) * length, digests + at * DIGEST_BYTES)
  finishHashing()
}

function clearDigest(at: usize): void {
  v128.store(at, i64x2.splat(0))
  v128.store(at, i64x2.splat(0), 16)
}

function copyDigest(to: usize, from: usize): void {
  v128.store(to, v128.load(from))
  v128.store(to, v128.load(from, 16), 16)
}

/** Two trees of `count` nodes, each in a level of its own, climb side by side to fill both lanes. */
function foldTwo(levels: u32, count: usize): void {
  startHashing(PARENT_PREFIX, 2 * DIGEST_BYTES)
  for (; levels > 0; levels--) {
    clearDigest(LEVEL_A + count * DIGEST_BYTES)
    clearDigest(LEVEL_B + count * DIGEST_BYTES)
    count = (count + 1) / 2
    for (let at: usize = 0; at < count * DIGEST_BYTES; at += DIGEST_BYTES) {
      hashSoon(LEVEL_A + 2 * at, LEVEL_A + at)
      hashSoon(LEVEL_B + 2 * at, LEVEL_B + at)
    }
    finishHashing()
  }
}

/** Finds each tree's node `levels` above its `count` given ones, and puts these end to end at `tops`. */
export function foldTrees(
  levels: u32,
  nodes: usize,
  count: usize,
  step: usize,
  trees: usize,
  treeStep: usize,
  tops: usize,
): void {
  for (let a: usize = 0; a < trees; a += 2) {
    const b = min(a + 1, trees - 1)
    for (let i: usize = 0; i < count; i++) {
      copyDigest(LEVEL_A + i * DIGEST_BYTES, nodes + i * step + a * treeStep)
      copyDigest(LEVEL_B + i * DIGEST_BYTES, nodes + i * step + b * treeStep)
    }
    foldTwo(levels, count)
    copyDigest(tops + a * DIGEST_BYTES, LEVEL_A)
    copyDigest(tops + b * DIGEST_BYTES, LEVEL_B)
  }
}
