// Dense linear combinations of symbols, for the fountain codes.
//
// Here a symbol is a run of 256-byte blocks, each holding 128 elements as 16 planes of bits. A factor
// then only says which planes to add, and sums of four planes are looked up, not computed (the method
// of the four Russians). A strip is eight blocks, so that one plane of it fills eight registers.
import { multiply } from './field'

const BLOCK_BYTES: usize = 256
const PLANES: usize = 16
const PLANE_BYTES: usize = 128
const STRIP_BYTES: usize = PLANES * PLANE_BYTES
/** The 16 sums of four planes. */
const TABLE_BYTES: usize = 16 * PLANE_BYTES
/** Their 16 tables stay in the first-level cache. */
const SOURCES_PER_PASS: usize = 4
const TABLES = memory.data(<i32>(4 * SOURCES_PER_PASS * TABLE_BYTES), 64)

function passesFor(sources: usize): usize {
  return (sources + SOURCES_PER_PASS - 1) / SOURCES_PER_PASS
}

/** The room that `combine` needs for its work. */
export function combineRoom(sources: usize, outputs: usize): usize {
  return outputs * (STRIP_BYTES + passesFor(sources) * PLANES * 8)
}

/** For each pass and plane of output, a word of 16 table indexes. Plane p adds the planes named by factor · 2^p. */
function spellFactors(factors: usize, sources: usize, outputs: usize, words: usize): void {
  memory.fill(words, 0, passesFor(sources) * outputs * PLANES * 8)
  for (let output: usize = 0; output < outputs; output++) {
    for (let source: usize = 0; source < sources; source++) {
      const factor: u32 = load<u16>(factors + 2 * (output * sources + source))
      const first = words + ((source / SOURCES_PER_PASS) * outputs + output) * PLANES * 8
      for (let plane: u32 = 0; plane < PLANES; plane++) {
        store<u16>(first + 8 * plane + 2 * (source % SOURCES_PER_PASS), multiply(factor, 1 << plane))
      }
    }
  }
}

/** `planes` is the first of four in the first block. */
function fillTable(table: usize, planes: usize, blocks: usize): void {
  for (let block: usize = 0; block < blocks; block++) {
    const from = planes + block * BLOCK_BYTES
    const to = table + 16 * block
    const a = v128.load(from)
    const b = v128.load(from, 16)
    const c = v128.load(from, 32)
    const d = v128.load(from, 48)
    fillQuarter(to, i64x2.splat(0), a, b)
    fillQuarter(to + 4 * PLANE_BYTES, c, a, b)
    fillQuarter(to + 8 * PLANE_BYTES, d, a, b)
    fillQuarter(to + 12 * PLANE_BYTES, v128.xor(c, d), a, b)
  }
}

function fillQuarter(to: usize, base: v128, a: v128, b: v128): void {
  v128.store(to, base)
  v128.store(to, v128.xor(base, a), PLANE_BYTES)
  v128.store(to, v128.xor(base, b), 2 * PLANE_BYTES)
  v128.store(to, v128.xor(v128.xor(base, a), b), 3 * PLANE_BYTES)
}

function addPass(sums: usize, planes: usize, words: usize): void {
  for (const end = sums + planes * PLANE_BYTES; sums < end; sums += PLANE_BYTES, words += 8) {
    let s0 = v128.load(sums)
    let s1 = v128.load(sums, 16)
    let s2 = v128.load(sums, 32)
    let s3 = v128.load(sums, 48)
    let s4 = v128.load(sums, 64)
    let s5 = v128.load(sums, 80)
    let s6 = v128.load(sums, 96)
    let s7 = v128.load(sums, 112)
    for (let word = load<u64>(words), table = TABLES; word !== 0; word >>= 4, table += TABLE_BYTES) {
      const entry = table + (<usize>word & 15) * PLANE_BYTES
      s0 = v128.xor(s0, v128.load(entry))
      s1 = v128.xor(s1, v128.load(entry, 16))
      s2 = v128.xor(s2, v128.load(entry, 32))
      s3 = v128.xor(s3, v128.load(entry, 48))
      s4 = v128.xor(s4, v128.load(entry, 64))
      s5 = v128.xor(s5, v128.load(entry, 80))
      s6 = v128.xor(s6, v128.load(entry, 96))
      s7 = v128.xor(s7, v128.load(entry, 112))
    }
    v128.store(sums, s0)
    v128.store(sums, s1, 16)
    v128.store(sums, s2, 32)
    v128.store(sums, s3, 48)
    v128.store(sums, s4, 64)
    v128.store(sums, s5, 80)
    v128.store(sums, s6, 96)
    v128.store(sums, s7, 112)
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
  const words = room + outputs * STRIP_BYTES
  spellFactors(factors, sources, outputs, words)
  for (let offset: usize = 0; offset < symbolBytes; offset += STRIP_BYTES) {
    const blocks = min(symbolBytes - offset, STRIP_BYTES) / BLOCK_BYTES
    memory.fill(room, 0, outputs * STRIP_BYTES)
    for (let pass: usize = 0; pass < passesFor(sources); pass++) {
      const first = pass * SOURCES_PER_PASS
      for (let table: usize = 0; table < 4 * min(SOURCES_PER_PASS, sources - first); table++) {
        const planes = from + (first + table / 4) * symbolBytes + offset + (table % 4) * 64
        fillTable(TABLES + table * TABLE_BYTES, planes, blocks)
      }
      addPass(room, outputs * PLANES, words + pass * outputs * PLANES * 8)
    }
    for (let output: usize = 0; output < outputs; output++) {
      scatterStrip(room + output * STRIP_BYTES, to + output * symbolBytes + offset, blocks)
    }
  }
}
