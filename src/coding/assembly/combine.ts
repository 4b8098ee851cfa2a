// Dense linear combinations of symbols, for the fountain codes.
//
// Here a symbol is a run of 256-byte blocks, each holding 128 elements as 16 planes of bits. A factor
// then only says which planes to add, and sums of five or six planes are looked up, not computed (the
// method of the four Russians). The work goes a strip of eight blocks at a time, to stay in the cache.
import { multiply } from './field'

const BLOCK_BYTES: usize = 256
const PLANES: usize = 16
const PLANE_BYTES: usize = 128
const STRIP_BYTES: usize = PLANES * PLANE_BYTES
/** A source has three tables: the sums of its planes 0 to 4, of 5 to 9, and of 10 to 15. */
const SECOND_TABLE: usize = 32 * PLANE_BYTES
const THIRD_TABLE: usize = 64 * PLANE_BYTES
const TABLES_BYTES: usize = 128 * PLANE_BYTES
/** A pass adds two sources, whose tables fit the first-level cache. */
const TABLES = memory.data(<i32>(2 * TABLES_BYTES), 64)

function passesFor(sources: usize): usize {
  return (sources + 1) / 2
}

/** The room that `combine` needs for its work. */
export function combineRoom(sources: usize, outputs: usize): usize {
  return outputs * (STRIP_BYTES + passesFor(sources) * PLANES * 4)
}

/** For each pass and plane of output, a mask for each of two sources. Plane p adds the planes set in factor · 2^p. */
function spellFactors(factors: usize, sources: usize, outputs: usize, masks: usize): void {
  memory.fill(masks, 0, passesFor(sources) * outputs * PLANES * 4)
  for (let output: usize = 0; output < outputs; output++) {
    for (let source: usize = 0; source < sources; source++) {
      const factor: u32 = load<u16>(factors + 2 * (output * sources + source))
      const first = masks + ((source / 2) * outputs + output) * PLANES * 4 + 2 * (source % 2)
      for (let plane: u32 = 0; plane < PLANES; plane++)
        store<u16>(first + 4 * plane, multiply(factor, 1 << plane))
    }
  }
}

/** Entry i is the sum of the planes set in i, of the `count` that start at `planes`. */
function fillTable(table: usize, planes: usize, count: usize, blocks: usize): void {
  for (let block: usize = 0; block < blocks; block++) {
    const column = table + 16 * block
    const from = planes + block * BLOCK_BYTES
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

function fillTables(tables: usize, strip: usize, blocks: usize): void {
  fillTable(tables, strip, 5, blocks)
  fillTable(tables + SECOND_TABLE, strip + 5 * 16, 5, blocks)
  fillTable(tables + THIRD_TABLE, strip + 10 * 16, 6, blocks)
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

function scatterStrip(strip: usize, to: usize, blocks: usize): void {
  for (let block: usize = 0; block < blocks; block++) {
    for (let plane: usize = 0; plane < PLANES; plane++) {
      v128.store(to + block * BLOCK_BYTES + 16 * plane, v128.load(strip + plane * PLANE_BYTES + 16 * block))
    }
  }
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
  const masks = room + outputs * STRIP_BYTES
  spellFactors(factors, sources, outputs, masks)
  for (let offset: usize = 0; offset < symbolBytes; offset += STRIP_BYTES) {
    const blocks = min(symbolBytes - offset, STRIP_BYTES) / BLOCK_BYTES
    memory.fill(room, 0, outputs * STRIP_BYTES)
    for (let pass: usize = 0; pass < passesFor(sources); pass++) {
      const strip = from + 2 * pass * symbolBytes + offset
      fillTables(TABLES, strip, blocks)
      if (pass * 2 + 1 < sources) fillTables(TABLES + TABLES_BYTES, strip + symbolBytes, blocks)
      addPass(room, outputs * PLANES, masks + pass * outputs * PLANES * 4)
    }
    for (let output: usize = 0; output < outputs; output++) {
      scatterStrip(room + output * STRIP_BYTES, to + output * symbolBytes + offset, blocks)
    }
  }
}
