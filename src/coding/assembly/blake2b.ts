// BLAKE2b-256 (RFC 7693) of several messages of one length. A pair of them shares a vector, one in each
// 64-bit lane. Each step of a hash waits for the last, so the pairs take turns to keep the processor busy.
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

// A pair's vectors lie at these offsets from its address.
const WORK: usize = 0
const WORDS: usize = 16 * 16
const STATE: usize = 32 * 16
/** The addresses of its two messages, and then those of their digests. */
const PLACES: usize = 40 * 16
const PAIR_BYTES: usize = 41 * 16

/** The ten symbols of a line at the default number of shards then go at once. */
const MAX_PAIRS: usize = 5
const PAIRS = memory.data(<i32>(MAX_PAIRS * PAIR_BYTES), 16)

let prefix: u8 = 0
let length: usize = 0
let waiting: usize = 0

/** A block of ones, then a block of zeros: a window on it masks the end of a message. */
const END_MASK = memory.data(<i32>(2 * BLOCK_BYTES))
memory.fill(END_MASK, 0xff, BLOCK_BYTES)

function iv(index: usize): v128 {
  return v128.load64_splat(IV + 8 * index)
}

function state(pair: usize, index: usize): v128 {
  return v128.load(pair + 16 * index, STATE)
}

function work(pair: usize, index: usize): v128 {
  return v128.load(pair + 16 * index, WORK)
}

function setWork(pair: usize, index: usize, value: v128): void {
  v128.store(pair + 16 * index, value, WORK)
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

/** The RFC's G, on a column of the work vectors, or with a `slant` of 1 on a diagonal. */
function mix(pair: usize, column: usize, slant: usize, words: u64, by16: v128, by24: v128): void {
  const atB = 4 + ((column + slant) & 3)
  const atC = 8 + ((column + 2 * slant) & 3)
  const atD = 12 + ((column + 3 * slant) & 3)
  let b = work(pair, atB)
  let a = sum(work(pair, column), b, v128.load(pair + 16 * <usize>((words >> 4) & 15), WORDS))
  let d = rotate32(work(pair, atD), a)
  let c = i64x2.add(work(pair, atC), d)
  b = rotateBytes(b, c, by24)
  a = sum(a, b, v128.load(pair + 16 * <usize>(words & 15), WORDS))
  d = rotateBytes(d, a, by16)
  c = i64x2.add(c, d)
  setWork(pair, column, a)
  setWork(pair, atD, d)
  setWork(pair, atC, c)
  setWork(pair, atB, rotate63(b, c))
}

function mixAll(end: usize): void {
  const by16 = i8x16(2, 3, 4, 5, 6, 7, 0, 1, 10, 11, 12, 13, 14, 15, 8, 9)
  const by24 = i8x16(3, 4, 5, 6, 7, 0, 1, 2, 11, 12, 13, 14, 15, 8, 9, 10)
  // @unroll
  for (let half = 0; half < 24; half++) {
    const order = inline.always(wordOrder((half / 2) % 10)) >> (half % 2 === 0 ? 32 : 0)
    for (let pair = PAIRS; pair < end; pair += PAIR_BYTES) {
      inline.always(mix(pair, 0, half % 2, order >> 24, by16, by24))
      inline.always(mix(pair, 1, half % 2, order >> 16, by16, by24))
      inline.always(mix(pair, 2, half % 2, order >> 8, by16, by24))
      inline.always(mix(pair, 3, half % 2, order, by16, by24))
    }
  }
}

/** Stores a and b's first words side by side, and then their second words. */
function interleave(first: usize, second: usize, a: v128, b: v128): void {
  v128.store(first, i64x2.shuffle(a, b, 0, 2))
  v128.store(second, i64x2.shuffle(a, b, 1, 3))
}

/** Takes the block of `taken` bytes that follows the first `done`, of which the prefix is one. */
function loadBlock(pair: usize, done: usize, taken: usize): void {
  const a = load<usize>(pair, PLACES) - 1 + done
  const b = load<usize>(pair, PLACES + 4) - 1 + done
  const words = pair + WORDS
  // @unroll
  for (let part = 0; part < 8; part++) {
    interleave(words + 32 * part, words + 32 * part + 16, v128.load(a + 16 * part), v128.load(b + 16 * part))
  }
  for (let at = taken & ~7; at < BLOCK_BYTES; at += 8) {
    const mask = v128.load64_splat(END_MASK + BLOCK_BYTES - taken + at)
    v128.store(words + 2 * at, v128.and(v128.load(words + 2 * at), mask))
  }
  if (done === 0)
    v128.store(words, i8x16.replace_lane(i8x16.replace_lane(v128.load(words), 0, prefix), 8, prefix))
}

function startWork(pair: usize, bytesSoFar: u64, isLast: bool): void {
  // @unroll
  for (let index = 0; index < 8; index++) {
    setWork(pair, index, state(pair, index))
    setWork(pair, 8 + index, iv(index))
  }
  setWork(pair, 12, v128.xor(iv(4), i64x2.splat(bytesSoFar)))
  setWork(pair, 14, v128.xor(iv(6), i64x2.splat(isLast ? -1 : 0)))
}

function endWork(pair: usize): void {
  // @unroll
  for (let index = 0; index < 8; index++) {
    const mixed = v128.xor(work(pair, index), work(pair, 8 + index))
    v128.store(pair + 16 * index, v128.xor(state(pair, index), mixed), STATE)
  }
}

function startState(pair: usize): void {
  v128.store(pair, v128.xor(iv(0), i64x2.splat(PARAMETERS)), STATE)
  for (let index: usize = 1; index < 8; index++) v128.store(pair + 16 * index, iv(index), STATE)
}

function storeDigests(pair: usize): void {
  const a = load<usize>(pair, PLACES + 8)
  const b = load<usize>(pair, PLACES + 12)
  interleave(a, b, state(pair, 0), state(pair, 1))
  interleave(a + 16, b + 16, state(pair, 2), state(pair, 3))
}

/** The messages that follow are `first` and then `bytes` more. */
export function startHashing(first: u8, bytes: usize): void {
  prefix = first
  length = bytes
}

/**
 * The digest is there by the end of `finishHashing`. The message is not copied, and must stay until
 * then. The hash reads, and ignores, one byte before it and up to a block after it.
 */
export function hashSoon(message: usize, digest: usize): void {
  const pair = PAIRS + (waiting / 2) * PAIR_BYTES
  // A message fills both lanes until it gets a partner.
  for (let lane = waiting % 2; lane < 2; lane++) {
    store<usize>(pair + 4 * lane, message, PLACES)
    store<usize>(pair + 4 * lane, digest, PLACES + 8)
  }
  if (++waiting === 2 * MAX_PAIRS) finishHashing()
}

export function finishHashing(): void {
  if (waiting === 0) return
  const end = PAIRS + ((waiting + 1) / 2) * PAIR_BYTES
  const total = length + 1
  waiting = 0
  for (let pair = PAIRS; pair < end; pair += PAIR_BYTES) startState(pair)
  for (let done: usize = 0; done < total; done += BLOCK_BYTES) {
    const taken = min(total - done, BLOCK_BYTES)
    for (let pair = PAIRS; pair < end; pair += PAIR_BYTES) {
      loadBlock(pair, done, taken)
      startWork(pair, done + taken, done + taken === total)
    }
    mixAll(end)
    for (let pair = PAIRS; pair < end; pair += PAIR_BYTES) endWork(pair)
  }
  for (let pair = PAIRS; pair < end; pair += PAIR_BYTES) storeDigests(pair)
}
