import fc from 'fast-check'
import { range } from '../../src/base/lists.ts'
import { cut } from '../../src/coding/buffers.ts'
import { digest, seededBytes } from '../support/data.js'

export const AXES = ['primary', 'secondary']

/** The argument of `decodeBlob` that holds the slivers of the chosen pairs. */
export function sliversOf(pairs, axis, chosen = range(pairs.length)) {
  return { [axis]: new Map(chosen.map((pair) => [pair, pairs[pair][axis]])) }
}

export function seededSubset(total, count, seed) {
  return fc.sample(fc.shuffledSubarray(range(total), { minLength: count, maxLength: count }), {
    seed,
    numRuns: 1,
  })[0]
}

export function* subsetsOf(items, count) {
  if (count === 0) yield []
  for (let first = 0; count > 0 && first < items.length; first++) {
    for (const rest of subsetsOf(items.slice(first + 1), count - 1)) yield [items[first], ...rest]
  }
}

export function seededSymbols(count, length, seed) {
  return cut(seededBytes(count * length, seed), length)
}

export function flipped(bytes, at = 0) {
  return bytes.with(at, bytes.at(at) ^ 1)
}

export function digestsOf(pairs) {
  return pairs.map((pair) => AXES.map((axis) => digest(pair[axis])))
}

export const withCode = (code) => ({ name: 'HoldfastError', code })
