// Gauss-Jordan elimination on the fountain codes' small matrices of factors.
import { logOf, multiply, ORDER, powerOf } from './field'

/**
 * Clears the first non-zero column of row `row`, among its first `unknowns`, from all the other rows,
 * and returns that column. A row that the earlier ones have reduced to zero gives -1.
 */
export function eliminate(matrix: usize, rows: usize, width: usize, unknowns: usize, row: usize): i32 {
  const pivotRow = matrix + 2 * row * width
  let column: usize = 0
  while (column < unknowns && load<u16>(pivotRow + 2 * column) === 0) column++
  if (column === unknowns) return -1
  const inverse = powerOf(ORDER - logOf(load<u16>(pivotRow + 2 * column)))
  for (let at = pivotRow; at < pivotRow + 2 * width; at += 2) store<u16>(at, multiply(load<u16>(at), inverse))
  for (let other = matrix; other < matrix + 2 * rows * width; other += 2 * width) {
    const factor: u32 = load<u16>(other + 2 * column)
    if (other === pivotRow || factor === 0) continue
    for (let at: usize = 0; at < 2 * width; at += 2) {
      store<u16>(other + at, load<u16>(other + at) ^ multiply(load<u16>(pivotRow + at), factor))
    }
  }
  return <i32>column
}
