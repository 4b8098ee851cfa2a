// Field arithmetic on runs of elements in the tile, 16 at a time. An element's low byte lies at its
// address and its high byte HIGH further on. Lengths count elements and are multiples of 16.
import { multiply } from './field'

const TILE_CAPACITY: usize = 1 << 20
/** Not a multiple of 4 KiB, or the two bytes of an element would compete for one cache set. */
export const HIGH: usize = TILE_CAPACITY + 2112
export const TILE = memory.data(<i32>(HIGH + TILE_CAPACITY), 16)

// A product is the sum of four look-ups, one for each nibble, in 16-byte tables: four give its low
// byte and four its high byte. Tables add as their factors do, so those of 2 × 256 factors give all.
const TABLES_BYTES: usize = 128
const BYTE_FACTORS = memory.data(<i32>(512 * TABLES_BYTES), 16)
const FACTOR = memory.data(<i32>TABLES_BYTES, 16)

function fillTables(tables: usize, factor: u32): void {
  for (let entry: u32 = 0; entry < 64; entry++) {
    const product = multiply(factor, (entry & 15) << ((entry >> 4) * 4))
    store<u8>(tables + entry, product)
    store<u8>(tables + entry, product >> 8, 64)
  }
}

for (let byte: u32 = 0; byte < 256; byte++) {
  fillTables(BYTE_FACTORS + byte * TABLES_BYTES, byte)
  fillTables(BYTE_FACTORS + (256 + byte) * TABLES_BYTES, byte << 8)
}

function useFactor(factor: u32): void {
  const low = BYTE_FACTORS + (factor & 255) * TABLES_BYTES
  const high = BYTE_FACTORS + (256 + (factor >> 8)) * TABLES_BYTES
  for (let at: usize = 0; at < TABLES_BYTES; at += 16) {
    v128.store(FACTOR + at, v128.xor(v128.load(low + at), v128.load(high + at)))
  }
}

function lookUp(tables: usize, bytes: v128, nibble: v128): v128 {
  return v128.xor(
    i8x16.swizzle(v128.load(tables), v128.and(bytes, nibble)),
    i8x16.swizzle(v128.load(tables, 16), v128.and(i16x8.shr_u(bytes, 4), nibble)),
  )
}

function lowProduct(low: v128, high: v128, nibble: v128): v128 {
  return v128.xor(lookUp(FACTOR, low, nibble), lookUp(FACTOR + 32, high, nibble))
}

/** The elements below 256 form a subfield, so such a factor carries nothing from a low byte to a high one. */
function highProduct(low: v128, high: v128, nibble: v128, factor: u32): v128 {
  const fromHigh = lookUp(FACTOR + 96, high, nibble)
  return factor < 256 ? fromHigh : v128.xor(fromHigh, lookUp(FACTOR + 64, low, nibble))
}

/** Loaded, because V8 would build a constant afresh in every turn of a loop. */
const NIBBLE = memory.data<u32>([0x0f0f0f0f, 0x0f0f0f0f, 0x0f0f0f0f, 0x0f0f0f0f], 16)

export function clear(x: usize, length: usize): void {
  memory.fill(x, 0, length)
  memory.fill(x + HIGH, 0, length)
}

/** x = y */
export function assign(x: usize, y: usize, length: usize): void {
  memory.copy(x, y, length)
  memory.copy(x + HIGH, y + HIGH, length)
}

/** x += y */
export function add(x: usize, y: usize, length: usize): void {
  for (const end = x + length; x < end; x += 16, y += 16) {
    v128.store(x, v128.xor(v128.load(x), v128.load(y)))
    v128.store(x, v128.xor(v128.load(x, HIGH), v128.load(y, HIGH)), HIGH)
  }
}

/** x *= factor */
export function scale(x: usize, length: usize, factor: u32): void {
  useFactor(factor)
  const nibble = v128.load(NIBBLE)
  for (const end = x + length; x < end; x += 16) {
    const low = v128.load(x)
    const high = v128.load(x, HIGH)
    v128.store(x, lowProduct(low, high, nibble))
    v128.store(x, highProduct(low, high, nibble, factor), HIGH)
  }
}

/** x += factor · y, then y += x */
export function butterfly(x: usize, y: usize, length: usize, factor: u32): void {
  if (factor === 0) return add(y, x, length)
  useFactor(factor)
  const nibble = v128.load(NIBBLE)
  for (const end = x + length; x < end; x += 16, y += 16) {
    const yLow = v128.load(y)
    const yHigh = v128.load(y, HIGH)
    const xLow = v128.xor(v128.load(x), lowProduct(yLow, yHigh, nibble))
    const xHigh = v128.xor(v128.load(x, HIGH), highProduct(yLow, yHigh, nibble, factor))
    v128.store(x, xLow)
    v128.store(x, xHigh, HIGH)
    v128.store(y, v128.xor(yLow, xLow))
    v128.store(y, v128.xor(yHigh, xHigh), HIGH)
  }
}

/** y += x, then x += factor · y */
export function inverseButterfly(x: usize, y: usize, length: usize, factor: u32): void {
  if (factor === 0) return add(y, x, length)
  useFactor(factor)
  const nibble = v128.load(NIBBLE)
  for (const end = x + length; x < end; x += 16, y += 16) {
    const xLow = v128.load(x)
    const xHigh = v128.load(x, HIGH)
    const yLow = v128.xor(v128.load(y), xLow)
    const yHigh = v128.xor(v128.load(y, HIGH), xHigh)
    v128.store(y, yLow)
    v128.store(y, yHigh, HIGH)
    v128.store(x, v128.xor(xLow, lowProduct(yLow, yHigh, nibble)))
    v128.store(x, v128.xor(xHigh, highProduct(yLow, yHigh, nibble, factor)), HIGH)
  }
}
