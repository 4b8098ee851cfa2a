// Dense linear combinations of symbols, for the fountain codes.
//
// Here a symbol is a run of 256-byte blocks, each holding 128 elements as 16 planes of bits: four for
// each of their quarters (see tower.ts). A combination over GF(2^16) is so nine over GF(16), where a
// factor only says which planes to add. Sums of five or six planes are looked up, not computed (the
// method of the four Russians). The work goes a strip of eight blocks at a time, to stay in the cache.
import { multiply } from './field'
import { PRODUCTS, QUARTERS_OF_PRODUCT, splitFactor } from './tower'

const BLOCK_BYTES: usize = 256
const QUARTER_BYTES: usize = 64
const QUARTER_PLANES: usize = 4
/** One plane of each block of a strip. */
const PLANE_BYTES: usize = 128
const STRIP_BYTES: usize = 16 * PLANE_BYTES
const SUM_BYTES: usize = QUARTER_PLANES * PLANE_BYTES
/** A pass adds so many sources, in two halves, whose tables fit the first-level cache. */
const PASS_SOURCES: usize = 8
const STAGE_BYTES: usize = PASS_SOURCES * QUARTER_BYTES
/** The planes that a pass adds, block by block. */
const STAGE = memory.data(<i32>(8 * STAGE_BYTES), 64)
/** A half has three tables: the sums of its planes 0 to 4, of 5 to 9, and of 10 to 15. */
const SECOND_TABLE: usize = 32 * PLANE_BYTES
const THIRD_TABLE: usize = 64 * PLANE_BYTES
const TABLES_BYTES: usize = 128 * PLANE_BYTES
const TABLES = memory.data(<i32>(2 * TABLES_BYTES), 64)
/** A 32-bit mask for each plane of a sum. */
const MASKS_BYTES: usize = 4 * QUARTER_PLANES

/** For each factor in GF(16) and each plane of a product, the planes of the source that it adds. */
const SPELLINGS = memory.data(<i32>(16 * MASKS_BYTES), 16)

for (let factor: u32 = 0; factor < 16; factor++) {
  for (let plane: u32 = 0; plane < QUARTER_PLANES; plane++) {
    let mask: u32 = 0
    for (let from: u32 = 0; from < QUARTER_PLANES; from++)
      mask |= ((multiply(factor, 1 << from) >> plane) & 1) << from
    store<u32>(SPELLINGS + factor * MASKS_BYTES + 4 * plane, mask)
  }
}

function passesFor(sources: usize): usize {
  return (sources + PASS_SOURCES - 1) / PASS_SOURCES
}

/** The room that `combine` needs for its work. */
export function combineRoom(sources: usize, outputs: usize): usize {
  return PRODUCTS * outputs * (SUM_BYTES + passesFor(sources) * MASKS_BYTES)
}

/** Lays the masks out by pass, product and output. */
function spellFactors(factors: usize, sources: usize, outputs: usize, masks: usize): void {
  const step = outputs * MASKS_BYTES
  memory.fill(masks, 0, passesFor(sources) * PRODUCTS * step)
  for (let output: usize = 0; output < outputs; output++) {
    for (let source: usize = 0; source < sources; source++) {
      let parts = splitFactor(load<u16>(factors + 2 * (output * sources + source)))
      const first = masks + (source / PASS_SOURCES) * PRODUCTS * step + output * MASKS_BYTES
      const shift = <i32>((source % PASS_SOURCES) * QUARTER_PLANES)
      for (let at = first; at < first + PRODUCTS * step; at += step, parts >>= 4) {
        const spelling = v128.load(SPELLINGS + <usize>(parts & 15) * MASKS_BYTES)
        v128.store(at, v128.or(v128.load(at), i32x4.shl(spelling, shift)))
      }
    }
  }
}

/** Puts on the stage, for one source, the sum of the quarters that are set in `quarters`. */
function stage(to: usize, strip: usize, quarters: u32, blocks: usize): void {
  for (let block: usize = 0; block < blocks; block++, to += STAGE_BYTES, strip += BLOCK_BYTES) {
    let a = i64x2.splat(0)
    let b = a
    let c = a
    let d = a
    for (let rest = quarters; rest !== 0; rest &= rest - 1) {
      const from = strip + ctz(rest) * QUARTER_BYTES
      a = v128.xor(a, v128.load(from))
      b = v128.xor(b, v128.load(from, 16))
      c = v128.xor(c, v128.load(from, 32))
      d = v128.xor(d, v128.load(from, 48))
    }
    v128.store(to, a)
    v128.store(to, b, 16)
    v128.store(to, c, 32)
    v128.store(to, d, 48)
  }
}

/** Entry i is the sum of the planes set in i, of the `count` that start at `planes`. */
function fillTable(table: usize, planes: usize, count: usize, blocks: usize): void {
  for (let block: usize = 0; block < blocks; block++) {
    const column = table + 16 * block
    const from = planes + block * STAGE_BYTES
    const a = v128.load(from)
    const b = v128.load(from, 16)
    const both = v128.xor(a, b)
    for (let quad: usize = 0; quad < 1 << (count - 2); quad++) {
      const to = column + 4 * quad * PLANE_BYTES
      // The sum of the higher planes is an earlier entry's, and one plane more.
      const earlier = column + 4 * (quad & (quad - 1)) * PLANE_BYTES
      const base =
        quad === 0 ? i64x2.splat(0) : v128.xor(v128.load(earlier), v128.load(from + 16 * ctz(quad), 32))
      v128.store(to, base)
      v128.store(to, v128.xor(base, a), PLANE_BYTES)
      v128.store(to, v128.xor(base, b), 2 * PLANE_BYTES)
      v128.store(to, v128.xor(base, both), 3 * PLANE_BYTES)
    }
  }
}

function fillTables(tables: usize, planes: usize, blocks: usize): void {
  fillTable(tables, planes, 5, blocks)
  fillTable(tables + SECOND_TABLE, planes + 5 * 16, 5, blocks)
  fillTable(tables + THIRD_TABLE, planes + 10 * 16, 6, blocks)
}

function add7(a: v128, b: v128, c: v128, d: v128, e: v128, f: v128, g: v128): v128 {
  return v128.xor(v128.xor(v128.xor(v128.xor(v128.xor(v128.xor(a, b), c), d), e), f), g)
}

/** Written out, because only a literal offset is free; a loop takes half as long again. */
// prettier-ignore
function addPass(sum: usize, planes: usize, masks: usize): void {
  for (const end = sum + planes * PLANE_BYTES; sum < end; sum += PLANE_BYTES, masks += 4) {
    const mask: usize = load<u32>(masks)
    const a = TABLES + (mask & 31) * PLANE_BYTES
    const b = TABLES + SECOND_TABLE + ((mask >> 5) & 31) * PLANE_BYTES
    const c = TABLES + THIRD_TABLE + ((mask >> 10) & 63) * PLANE_BYTES
    const d = TABLES + TABLES_BYTES + ((mask >> 16) & 31) * PLANE_BYTES
    const e = TABLES + TABLES_BYTES + SECOND_TABLE + ((mask >> 21) & 31) * PLANE_BYTES
    const f = TABLES + TABLES_BYTES + THIRD_TABLE + (mask >> 26) * PLANE_BYTES
    v128.store(sum, add7(v128.load(sum, 0), v128.load(a, 0), v128.load(b, 0), v128.load(c, 0), v128.load(d, 0), v128.load(e, 0), v128.load(f, 0)), 0)
    v128.store(sum, add7(v128.load(sum, 16), v128.load(a, 16), v128.load(b, 16), v128.load(c, 16), v128.load(d, 16), v128.load(e, 16), v128.load(f, 16)), 16)
    v128.store(sum, add7(v128.load(sum, 32), v128.load(a, 32), v128.load(b, 32), v128.load(c, 32), v128.load(d, 32), v128.load(e, 32), v128.load(f, 32)), 32)
    v128.store(sum, add7(v128.load(sum, 48), v128.load(a, 48), v128.load(b, 48), v128.load(c, 48), v128.load(d, 48), v128.load(e, 48), v128.load(f, 48)), 48)
    v128.store(sum, add7(v128.load(sum, 64), v128.load(a, 64), v128.load(b, 64), v128.load(c, 64), v128.load(d, 64), v128.load(e, 64), v128.load(f, 64)), 64)
    v128.store(sum, add7(v128.load(sum, 80), v128.load(a, 80), v128.load(b, 80), v128.load(c, 80), v128.load(d, 80), v128.load(e, 80), v128.load(f, 80)), 80)
    v128.store(sum, add7(v128.load(sum, 96), v128.load(a, 96), v128.load(b, 96), v128.load(c, 96), v128.load(d, 96), v128.load(e, 96), v128.load(f, 96)), 96)
    v128.store(sum, add7(v128.load(sum, 112), v128.load(a, 112), v128.load(b, 112), v128.load(c, 112), v128.load(d, 112), v128.load(e, 112), v128.load(f, 112)), 112)
  }
}

/** Puts an output's quarters together from its nine sums, which lie `step` apart. This undoes both splits of tower.ts. */
function gatherStrip(sums: usize, step: usize, to: usize, blocks: usize): void {
  for (let block: usize = 0; block < blocks; block++) {
    for (let plane: usize = 0; plane < QUARTER_PLANES; plane++) {
      const from = sums + plane * PLANE_BYTES + 16 * block
      const into = to + block * BLOCK_BYTES + 16 * plane
      const shared0 = lowHalf(from, step)
      const shared1 = highHalf(from, step)
      v128.store(into, v128.xor(shared0, lowHalf(from + 3 * step, step)))
      v128.store(into, v128.xor(shared1, highHalf(from + 3 * step, step)), QUARTER_BYTES)
      v128.store(into, v128.xor(shared0, lowHalf(from + 6 * step, step)), 2 * QUARTER_BYTES)
      v128.store(into, v128.xor(shared1, highHalf(from + 6 * step, step)), 3 * QUARTER_BYTES)
    }
  }
}

function lowHalf(products: usize, step: usize): v128 {
  return v128.xor(v128.load(products), v128.load(products + step))
}

function highHalf(products: usize, step: usize): v128 {
  return v128.xor(v128.load(products), v128.load(products + 2 * step))
}

/** Output i is the sum over j of `factors[i][j]` · source j. Sources lie end to end, and so do outputs. */
export function combine(
  factors: usize,
  symbolBytes: usize,
  from: usize,
  sources: usize,
  to: usize,
  outputs: usize,
  room: usize,
): void {
  const step = outputs * SUM_BYTES
  const masks = room + PRODUCTS * step
  spellFactors(factors, sources, outputs, masks)
  for (let offset: usize = 0; offset < symbolBytes; offset += STRIP_BYTES) {
    const blocks = min(symbolBytes - offset, STRIP_BYTES) / BLOCK_BYTES
    for (let product: usize = 0; product < PRODUCTS; product++) {
      const sums = room + product * step
      const quarters: u32 = load<u8>(QUARTERS_OF_PRODUCT + product)
      memory.fill(sums, 0, step)
      for (let pass: usize = 0; pass < passesFor(sources); pass++) {
        const first = pass * PASS_SOURCES
        const count = min(sources - first, PASS_SOURCES)
        for (let at: usize = 0; at < count; at++)
          stage(STAGE + at * QUARTER_BYTES, from + (first + at) * symbolBytes + offset, quarters, blocks)
        fillTables(TABLES, STAGE, blocks)
        if (count > PASS_SOURCES / 2) fillTables(TABLES + TABLES_BYTES, STAGE + STAGE_BYTES / 2, blocks)
        addPass(sums, outputs * QUARTER_PLANES, masks + (pass * PRODUCTS + product) * outputs * MASKS_BYTES)
      }
    }
    for (let output: usize = 0; output < outputs; output++)
      gatherStrip(room + output * SUM_BYTES, step, to + output * symbolBytes + offset, blocks)
  }
}
