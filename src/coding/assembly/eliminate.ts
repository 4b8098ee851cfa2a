// Gauss-Jordan elimination on the fountain codes' small matrices of factors.
import { logOf, multiply, ORDER, powerOf } from './field'
import { elementOfPlane } from './tower'

/** The most non-zero elements that a row may have. */
const MAX_TERMS = 1024
/** Of each in the pivot's row: its offset, and its logarithm. */
const TERMS = memory.data(8 * MAX_TERMS, 8)

/** Makes the given element, which is not zero, a one, and clears its column from all the other rows. */
export function pivot(matrix: usize, rows: usize, width: usize, row: usize, column: usize): void {
  const pivotRow = matrix + 2 * row * width
  const inverse = ORDER - logOf(load<u16>(pivotRow + 2 * column))
  let end = TERMS
  for (let at: usize = 0; at < 2 * width; at += 2) {
    const element: u32 = load<u16>(pivotRow + at)
    if (element === 0) continue
    const log = logOf(element) + inverse
    store<u16>(pivotRow + at, powerOf(log))
    store<u32>(end, at)
    store<u32>(end, log, 4)
    end += 8
  }
  for (let other = matrix; other < matrix + 2 * rows * width; other += 2 * width) {
    const factor: u32 = load<u16>(other + 2 * column)
    if (other === pivotRow || factor === 0) continue
    const log = logOf(factor)
    for (let term = TERMS; term < end; term += 8) {
      const at = other + load<u32>(term)
      store<u16>(at, load<u16>(at) ^ powerOf(log + load<u32>(term, 4)))
    }
  }
}

/**
 * Pivots on the first non-zero column of row `row`, among its first `unknowns`, and returns that
 * column. A row that the earlier ones have reduced to zero gives -1.
 */
export function eliminate(matrix: usize, rows: usize, width: usize, unknowns: usize, row: usize): i32 {
  let column: usize = 0
  while (column < unknowns && load<u16>(matrix + 2 * (row * width + column)) === 0) column++
  if (column === unknowns) return -1
  pivot(matrix, rows, width, row, column)
  return <i32>column
}

/** The sum of all the elements in some blocks of planes, each times its own weight. */
export function weigh(blocks: usize, count: usize, weights: usize): u32 {
  let total: u32 = 0
  for (let plane: u32 = 0; plane < 16; plane++) {
    let ofPlane: u32 = 0
    for (let element: usize = 0; element < 128 * count; element++) {
      const byte = load<u8>(blocks + 256 * (element >> 7) + 16 * plane + ((element & 127) >> 3))
      if ((byte >> (<u8>(element & 7))) & 1) ofPlane ^= load<u16>(weights + 2 * element)
    }
    total ^= multiply(ofPlane, elementOfPlane(plane))
  }
  return total
}
