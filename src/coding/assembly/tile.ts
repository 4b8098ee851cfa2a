// Symbols are coded a cache-sized tile at a time. Every element is coded independently of its
// neighbours, so a tile's row may hold a part of one long symbol, or short symbols from many lines.
//
// Outside the tile, a symbol is cut into blocks of 32 low bytes and then 32 high bytes; the last
// block may be shorter, and is split at its own middle.
import { HIGH, TILE } from './vectors'

const BLOCK_ELEMENTS: usize = 32
/** A quarter of a megabyte or so, which stays in the second-level cache. */
const IDEAL_ELEMENTS: usize = 1 << 17
/** Narrower rows would spend their time on setting up factors. */
const MIN_WIDTH: usize = 256
/** Small codes then stay in the first-level cache. */
const MAX_WIDTH: usize = 1024

/** For each block in a row: its offset from the row's first symbol, and its count of elements. */
const BLOCKS = memory.data(<i32>(8 * MAX_WIDTH), 4)
let blocksEnd: usize = BLOCKS

let maxWidth: usize = 0
let symbolBytes: usize = 0
let lineStep: usize = 0
let linesLeft: usize = 0
let lineOffset: usize = 0
let symbolOffset: usize = 0

/** The elements in each row of the current tile. */
export let width: usize = 0

/** Prepares to sweep `lines` code words that lie `step` bytes apart, with tiles of `rows` rows. */
export function startTiles(rows: u32, bytesPerSymbol: usize, lines: usize, step: usize): void {
  maxWidth = min(max(IDEAL_ELEMENTS / rows, MIN_WIDTH), MAX_WIDTH)
  symbolBytes = bytesPerSymbol
  lineStep = step
  linesLeft = lines
  lineOffset = 0
  symbolOffset = 0
}

/** Picks the blocks of the next tile, and tells whether there were any. */
export function nextTile(): bool {
  let filled: usize = 0
  for (blocksEnd = BLOCKS; linesLeft > 0; blocksEnd += 8) {
    const elements = min((symbolBytes - symbolOffset) / 2, BLOCK_ELEMENTS)
    if (filled + elements > maxWidth) break
    store<u32>(blocksEnd, lineOffset + symbolOffset)
    store<u32>(blocksEnd, elements, 4)
    filled += elements
    symbolOffset += 2 * elements
    if (symbolOffset === symbolBytes) {
      symbolOffset = 0
      lineOffset += lineStep
      linesLeft--
    }
  }
  width = (filled + 15) & ~15
  return filled > 0
}

export function rowAt(row: u32): usize {
  return TILE + row * width
}

function copy32(to: usize, from: usize): void {
  v128.store(to, v128.load(from))
  v128.store(to, v128.load(from, 16), 16)
}

/** Copies 1 to 31 bytes in two moves that may overlap; `memory.copy` is a call out of WebAssembly. */
function copyFew(to: usize, from: usize, count: usize): void {
  if (count >= 16) copyEnds<v128>(to, from, count)
  else if (count >= 8) copyEnds<u64>(to, from, count)
  else if (count >= 4) copyEnds<u32>(to, from, count)
  else if (count >= 2) copyEnds<u16>(to, from, count)
  else copyEnds<u8>(to, from, count)
}

function copyEnds<T>(to: usize, from: usize, count: usize): void {
  const last = count - sizeof<T>()
  store<T>(to, load<T>(from))
  store<T>(to + last, load<T>(from + last))
}

/** Fills a row from one position of the lines; `symbol` is that position's symbol in the first line. */
export function gather(row: u32, symbol: usize): void {
  for (let entry = BLOCKS, to = rowAt(row); entry < blocksEnd; entry += 8) {
    const block = symbol + load<u32>(entry)
    const elements: usize = load<u32>(entry, 4)
    if (elements === BLOCK_ELEMENTS) {
      copy32(to, block)
      copy32(to + HIGH, block + BLOCK_ELEMENTS)
    } else {
      copyFew(to, block, elements)
      copyFew(to + HIGH, block + elements, elements)
    }
    to += elements
  }
}

/** The reverse of `gather`. */
export function scatter(row: u32, symbol: usize): void {
  for (let entry = BLOCKS, from = rowAt(row); entry < blocksEnd; entry += 8) {
    const block = symbol + load<u32>(entry)
    const elements: usize = load<u32>(entry, 4)
    if (elements === BLOCK_ELEMENTS) {
      copy32(block, from)
      copy32(block + BLOCK_ELEMENTS, from + HIGH)
    } else {
      copyFew(block, from, elements)
      copyFew(block + elements, from + HIGH, elements)
    }
    from += elements
  }
}
