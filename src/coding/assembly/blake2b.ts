// BLAKE2b-256 (RFC 7693) of two messages at once, one in each 64-bit lane.
export const DIGEST_BYTES: usize = 32
const BLOCK_BYTES: usize = 128

/* eslint-disable no-loss-of-precision -- these are 64-bit integers, not doubles */
const IV = memory.data<u64>([
  0x6a09e667f3bcc908, 0xbb67ae8584caa73b, 0x3c6ef372fe94f82b, 0xa54ff53a5f1d36f1, 0x510e527fade682d1,
  0x9b05688c2b3e6c1f, 0x1f83d9abfb41bd6b, 0x5be0cd19137e2179,
])

/** The message words that a round takes, one in each hexadecimal digit. */
function wordOrder(round: i32): u64 {
  if (round === 0) return 0x0123456789abcdef
  if (round === 1) return 0xea489fd61c02b753
  if (round === 2) return 0xb8c052fdae367194
  if (round === 3) return 0x7931dcbe265a40f8
  if (round === 4) return 0x905724afe1bc683d
  if (round === 5) return 0x2c6a0b834d75fe19
  if (round === 6) return 0xc51fed4a0763928b
  if (round === 7) return 0xdb7ec13950f4862a
  if (round === 8) return 0x6fe9b308c2d714a5
  return 0xa2847615fb9e3cd0
}
/* eslint-enable no-loss-of-precision */

/** No key, no tree, and a digest of 32 bytes. */
const PARAMETERS: u64 = 0x01010020

const STATE = memory.data(8 * 16, 16)
const WORDS = memory.data(16 * 16, 16)

/** A block of ones, then a block of zeros: a window on it masks the end of a message. */
const END_MASK = memory.data(<i32>(2 * BLOCK_BYTES))
memory.fill(END_MASK, 0xff, BLOCK_BYTES)

function iv(index: usize): v128 {
  return v128.load64_splat(IV + 8 * index)
}

function state(index: usize): v128 {
  return v128.load(STATE + 16 * index)
}

function addToState(index: usize, a: v128, b: v128): void {
  v128.store(STATE + 16 * index, v128.xor(state(index), v128.xor(a, b)))
}

function word(order: u64, index: u64): v128 {
  return v128.load(WORDS + 16 * <usize>((order >> (60 - 4 * index)) & 15))
}

/** `b` was computed last, so it is added last. */
function sum(a: v128, b: v128, message: v128): v128 {
  return i64x2.add(i64x2.add(a, message), b)
}

// Each rotation is of a ^ b, to the right.
function rotate32(a: v128, b: v128): v128 {
  const x = v128.xor(a, b)
  return i32x4.shuffle(x, x, 1, 0, 3, 2)
}

function rotateBytes(a: v128, b: v128, by: v128): v128 {
  return i8x16.swizzle(v128.xor(a, b), by)
}

function rotate63(a: v128, b: v128): v128 {
  const x = v128.xor(a, b)
  return v128.or(i64x2.add(x, x), i64x2.shr_u(x, 63))
}

/** Written out in full, because only locals stay in registers. */
function compress(bytesSoFar: u64, isLast: bool): void {
  const by16 = i8x16(2, 3, 4, 5, 6, 7, 0, 1, 10, 11, 12, 13, 14, 15, 8, 9)
  const by24 = i8x16(3, 4, 5, 6, 7, 0, 1, 2, 11, 12, 13, 14, 15, 8, 9, 10)
  let v0 = state(0)
  let v1 = state(1)
  let v2 = state(2)
  let v3 = state(3)
  let v4 = state(4)
  let v5 = state(5)
  let v6 = state(6)
  let v7 = state(7)
  let v8 = iv(0)
  let v9 = iv(1)
  let v10 = iv(2)
  let v11 = iv(3)
  let v12 = v128.xor(iv(4), i64x2.splat(bytesSoFar))
  let v13 = iv(5)
  let v14 = v128.xor(iv(6), i64x2.splat(isLast ? -1 : 0))
  let v15 = iv(7)

  // @unroll
  for (let round = 0; round < 12; round++) {
    const order = inline.always(wordOrder(round % 10))
    v0 = sum(v0, v4, word(order, 0))
    v12 = rotate32(v12, v0)
    v8 = i64x2.add(v8, v12)
    v4 = rotateBytes(v4, v8, by24)
    v0 = sum(v0, v4, word(order, 1))
    v12 = rotateBytes(v12, v0, by16)
    v8 = i64x2.add(v8, v12)
    v4 = rotate63(v4, v8)

    v1 = sum(v1, v5, word(order, 2))
    v13 = rotate32(v13, v1)
    v9 = i64x2.add(v9, v13)
    v5 = rotateBytes(v5, v9, by24)
    v1 = sum(v1, v5, word(order, 3))
    v13 = rotateBytes(v13, v1, by16)
    v9 = i64x2.add(v9, v13)
    v5 = rotate63(v5, v9)

    v2 = sum(v2, v6, word(order, 4))
    v14 = rotate32(v14, v2)
    v10 = i64x2.add(v10, v14)
    v6 = rotateBytes(v6, v10, by24)
    v2 = sum(v2, v6, word(order, 5))
    v14 = rotateBytes(v14, v2, by16)
    v10 = i64x2.add(v10, v14)
    v6 = rotate63(v6, v10)

    v3 = sum(v3, v7, word(order, 6))
    v15 = rotate32(v15, v3)
    v11 = i64x2.add(v11, v15)
    v7 = rotateBytes(v7, v11, by24)
    v3 = sum(v3, v7, word(order, 7))
    v15 = rotateBytes(v15, v3, by16)
    v11 = i64x2.add(v11, v15)
    v7 = rotate63(v7, v11)

    v0 = sum(v0, v5, word(order, 8))
    v15 = rotate32(v15, v0)
    v10 = i64x2.add(v10, v15)
    v5 = rotateBytes(v5, v10, by24)
    v0 = sum(v0, v5, word(order, 9))
    v15 = rotateBytes(v15, v0, by16)
    v10 = i64x2.add(v10, v15)
    v5 = rotate63(v5, v10)

    v1 = sum(v1, v6, word(order, 10))
    v12 = rotate32(v12, v1)
    v11 = i64x2.add(v11, v12)
    v6 = rotateBytes(v6, v11, by24)
    v1 = sum(v1, v6, word(order, 11))
    v12 = rotateBytes(v12, v1, by16)
    v11 = i64x2.add(v11, v12)
    v6 = rotate63(v6, v11)

    v2 = sum(v2, v7, word(order, 12))
    v13 = rotate32(v13, v2)
    v8 = i64x2.add(v8, v13)
    v7 = rotateBytes(v7, v8, by24)
    v2 = sum(v2, v7, word(order, 13))
    v13 = rotateBytes(v13, v2, by16)
    v8 = i64x2.add(v8, v13)
    v7 = rotate63(v7, v8)

    v3 = sum(v3, v4, word(order, 14))
    v14 = rotate32(v14, v3)
    v9 = i64x2.add(v9, v14)
    v4 = rotateBytes(v4, v9, by24)
    v3 = sum(v3, v4, word(order, 15))
    v14 = rotateBytes(v14, v3, by16)
    v9 = i64x2.add(v9, v14)
    v4 = rotate63(v4, v9)
  }

  addToState(0, v0, v8)
  addToState(1, v1, v9)
  addToState(2, v2, v10)
  addToState(3, v3, v11)
  addToState(4, v4, v12)
  addToState(5, v5, v13)
  addToState(6, v6, v14)
  addToState(7, v7, v15)
}

/** Stores a and b's first words side by side, and then their second words. */
function interleave(first: usize, second: usize, a: v128, b: v128): void {
  v128.store(first, i64x2.shuffle(a, b, 0, 2))
  v128.store(second, i64x2.shuffle(a, b, 1, 3))
}

function loadBlock(a: usize, b: usize): void {
  // @unroll
  for (let part = 0; part < 8; part++) {
    interleave(WORDS + 32 * part, WORDS + 32 * part + 16, v128.load(a + 16 * part), v128.load(b + 16 * part))
  }
}

function clearBeyond(length: usize): void {
  for (let at = length & ~7; at < BLOCK_BYTES; at += 8) {
    const mask = v128.load64_splat(END_MASK + BLOCK_BYTES - length + at)
    v128.store(WORDS + 2 * at, v128.and(v128.load(WORDS + 2 * at), mask))
  }
}

/**
 * Hashes `prefix` followed by the `length` bytes at `a`, and likewise at `b`. The messages are not
 * copied: it reads, and ignores, one byte before them and up to a block after them.
 */
export function hashTwo(prefix: u8, a: usize, b: usize, length: usize, digestA: usize, digestB: usize): void {
  v128.store(STATE, v128.xor(iv(0), i64x2.splat(PARAMETERS)))
  for (let index: usize = 1; index < 8; index++) v128.store(STATE + 16 * index, iv(index))
  const total = length + 1
  for (let done: usize = 0; done < total; done += BLOCK_BYTES) {
    const taken = min(total - done, BLOCK_BYTES)
    loadBlock(a - 1 + done, b - 1 + done)
    clearBeyond(taken)
    if (done === 0) {
      v128.store(WORDS, i8x16.replace_lane(i8x16.replace_lane(v128.load(WORDS), 0, prefix), 8, prefix))
    }
    compress(done + taken, done + taken === total)
  }
  interleave(digestA, digestB, state(0), state(1))
  interleave(digestA + 16, digestB + 16, state(2), state(3))
}
