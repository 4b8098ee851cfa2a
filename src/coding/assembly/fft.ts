// The additive FFT of Lin, Chung and Han ("Novel Polynomial Basis and Its Application to Reed-Solomon
// Erasure Codes"), on `size` rows of the tile from `row` on. `size` is a power of two, and the rows
// stand for the points from `point` on. In a Cantor basis a butterfly's factor is just a shifted point.
// Recursion keeps the small transforms inside the cache.
import { rowAt, width } from './tile'
import { add, butterfly, inverseButterfly } from './vectors'

/** Turns coefficients into values. Only the first `wanted` rows come out right. */
export function evaluate(row: u32, size: u32, point: u32, wanted: u32): void {
  if (size === 1) return
  const half = size >> 1
  butterfly(rowAt(row), rowAt(row + half), half * width, point >> ctz(half))
  evaluate(row, half, point, wanted)
  if (wanted > half) evaluate(row + half, half, point + half, wanted - half)
}

/** Turns values into coefficients. All but the first `filled` rows must be zero. */
export function interpolate(row: u32, size: u32, point: u32, filled: u32): void {
  if (size === 1) return
  const half = size >> 1
  interpolate(row, half, point, filled)
  if (filled > half) interpolate(row + half, half, point + half, filled - half)
  inverseButterfly(rowAt(row), rowAt(row + half), half * width, point >> ctz(half))
}

/** Adds a polynomial's formal derivative to it. Only the first `wanted` coefficients come out right. */
export function addDerivative(row: u32, size: u32, wanted: u32): void {
  if (size === 1) return
  const half = size >> 1
  addDerivative(row, half, wanted)
  add(rowAt(row), rowAt(row + half), min(half, wanted) * width)
  if (wanted > half) addDerivative(row + half, half, wanted - half)
}
