// The systematic code from `needed` symbols to `total`, with the points that Walrus gives them.
// At a low rate the sources take the first points, padded with zeros to a power of two, and the
// recovery symbols follow. At a high rate the recovery symbols come first, and the zeros last.
//
// Both functions work on many code words at once: symbol p of line l lies at
// `symbols + p * step + l * lineStep`.
import { addDerivative, evaluate, interpolate } from './fft'
import { logOf, ORDER, powerOf } from './field'
import { gather, nextTile, rowAt, scatter, startTiles, width } from './tile'
import { add, assign, clear, scale } from './vectors'

/** Enough for 2,048 symbols. */
const MAX_POINTS = 4096
const IS_ERASED = memory.data(MAX_POINTS)
const FACTORS = memory.data(2 * MAX_POINTS, 2)

function powerOfTwo(atLeast: u32): u32 {
  return atLeast <= 1 ? 1 : 1 << (32 - clz(atLeast - 1))
}

function isLowRate(needed: u32, total: u32): bool {
  return powerOfTwo(needed) <= powerOfTwo(total - needed)
}

/** Loads `count` symbols as the values at the points from `point` on, and finds their polynomial. */
function interpolateSymbols(row: u32, size: u32, point: u32, symbols: usize, step: usize, count: u32): void {
  for (let i: u32 = 0; i < count; i++) gather(row + i, symbols + i * step)
  clear(rowAt(row + count), (size - count) * width)
  interpolate(row, size, point, count)
}

// Where `extend` puts the first recovery symbol, and how far apart they lie.
let recovery: usize = 0
let recoveryStep: usize = 0

/** Gives `count` recovery symbols, from the `first` on, the values at the points from `point` on. */
function evaluateRecovery(row: u32, size: u32, point: u32, first: u32, count: u32): void {
  evaluate(row, size, point, count)
  for (let i: u32 = 0; i < count; i++) scatter(row + i, recovery + (first + i) * recoveryStep)
}

/** One polynomial, evaluated at one run of points after another. */
function extendLowRate(size: u32, needed: u32, wanted: u32, symbols: usize, step: usize): void {
  interpolateSymbols(0, size, 0, symbols, step, needed)
  for (let done: u32 = 0; done < wanted; done += size) {
    const isLast = wanted - done <= size
    if (!isLast) assign(rowAt(size), rowAt(0), size * width)
    evaluateRecovery(isLast ? 0 : size, size, size + done, done, min(size, wanted - done))
  }
}

/** A polynomial for each run of sources; their sum gives the recovery symbols. */
function extendHighRate(size: u32, needed: u32, wanted: u32, symbols: usize, step: usize): void {
  interpolateSymbols(0, size, size, symbols, step, size)
  for (let done = size; done < needed; done += size) {
    interpolateSymbols(size, size, size + done, symbols + done * step, step, min(size, needed - done))
    add(rowAt(0), rowAt(size), size * width)
  }
  evaluateRecovery(0, size, 0, 0, wanted)
}

/** Computes the symbols from `needed` up to, but without, `end`, and puts them at `to`, `toStep` bytes apart. */
export function extend(
  needed: u32,
  total: u32,
  end: u32,
  to: usize,
  toStep: usize,
  symbolBytes: usize,
  symbols: usize,
  step: usize,
  lines: usize,
  lineStep: usize,
): void {
  if (end <= needed) return
  const lowRate = isLowRate(needed, total)
  const size = powerOfTwo(lowRate ? needed : total - needed)
  recovery = to
  recoveryStep = toStep
  startTiles(2 * size, symbolBytes, lines, lineStep)
  while (nextTile()) {
    if (lowRate) extendLowRate(size, needed, end - needed, symbols, step)
    else extendHighRate(size, needed, end - needed, symbols, step)
  }
}

function pointOf(position: u32, needed: u32, total: u32): u32 {
  if (isLowRate(needed, total)) return position < needed ? position : powerOfTwo(needed) + position - needed
  return position < needed ? powerOfTwo(total - needed) + position : position - needed
}

/** The logarithm of the erasure locator at a known point, or of its derivative at an erased one. */
function locatorLog(point: u32, points: u32): u32 {
  let sum: u32 = 0
  for (let other: u32 = 0; other < points; other++) {
    if (load<bool>(IS_ERASED + other) && other !== point) sum += logOf(point ^ other)
  }
  return sum % ORDER
}

/**
 * Restores the source symbols. Slot i of the `needed` holds the symbol at `positions[i]`: either
 * source i itself, or a recovery symbol, which source i then replaces.
 *
 * The product of the code's polynomial and the erasure locator is known everywhere, being zero at
 * the erasures. There its derivative is the lost value times the locator's derivative.
 */
export function recover(
  needed: u32,
  total: u32,
  positions: usize,
  symbolBytes: usize,
  symbols: usize,
  step: usize,
  lines: usize,
  lineStep: usize,
): void {
  const firstSource = pointOf(0, needed, total)
  const sourcesEnd = firstSource + needed
  const lowRate = isLowRate(needed, total)
  const points = powerOfTwo(lowRate ? pointOf(total, needed, total) : sourcesEnd)
  const zerosEnd = lowRate ? powerOfTwo(needed) : points

  memory.fill(IS_ERASED, 1, points)
  memory.fill(IS_ERASED + sourcesEnd, 0, zerosEnd - sourcesEnd)
  let knownEnd: u32 = 0
  for (let slot: u32 = 0; slot < needed; slot++) {
    const point = pointOf(load<u16>(positions + 2 * slot), needed, total)
    store<bool>(IS_ERASED + point, false)
    knownEnd = max(knownEnd, point + 1)
  }
  for (let point: u32 = 0; point < max(knownEnd, sourcesEnd); point++) {
    const log = locatorLog(point, points)
    store<u16>(FACTORS + 2 * point, powerOf(load<bool>(IS_ERASED + point) ? ORDER - log : log))
  }

  // Higher coefficients belong to basis polynomials that vanish at every source.
  const span = powerOfTwo(sourcesEnd)
  startTiles(points, symbolBytes, lines, lineStep)
  while (nextTile()) {
    clear(rowAt(0), points * width)
    for (let slot: u32 = 0; slot < needed; slot++) {
      const point = pointOf(load<u16>(positions + 2 * slot), needed, total)
      gather(point, symbols + slot * step)
      scale(rowAt(point), width, load<u16>(FACTORS + 2 * point))
    }
    interpolate(0, points, 0, knownEnd)
    addDerivative(0, points, span)
    evaluate(0, span, 0, sourcesEnd)
    for (let point = firstSource; point < sourcesEnd; point++) {
      if (!load<bool>(IS_ERASED + point)) continue
      scale(rowAt(point), width, load<u16>(FACTORS + 2 * point))
      scatter(point, symbols + (point - firstSource) * step)
    }
  }
}
