import { describe, expect, test } from 'vitest'
import { range } from '../../src/base/lists.ts'
import { encodeBlob } from '../../src/coding/blob.ts'
import { otherAxis, symbolsPerSliver } from '../../src/coding/geometry.ts'
import { hashesOfPair, rootOf } from '../../src/coding/metadata.ts'
import { crossingSymbols, isTrueSymbol, pairHashes, rebuildSliver } from '../../src/coding/slivers.ts'
import { digest, seededBytes } from '../support/data.js'
import { AXES, flipped, seededSubset, withCode } from './support.js'

describe.each([
  [4, 0],
  [10, 1_500_000],
  [11, 3000],
  [38, 40_000],
])('on %i shards, with %i bytes', async (shards, size) => {
  const { metadata, pairs } = await encodeBlob(seededBytes(size), { shards })
  const rootAt = (pair, axis) => rootOf(hashesOfPair(metadata, pair), axis)

  test("a pair's hashes are those in the metadata, unless a byte changed", async () => {
    for (const [index, pair] of pairs.entries()) {
      expect(await pairHashes(metadata, pair)).toEqual(hashesOfPair(metadata, index))
    }
    for (const axis of AXES) {
      const changed = await pairHashes(metadata, { ...pairs[1], [axis]: flipped(pairs[1][axis], -1) })
      expect(rootOf(changed, axis)).not.toEqual(rootAt(1, axis))
      expect(rootOf(changed, otherAxis(axis))).toEqual(rootAt(1, otherAxis(axis)))
    }
  })

  test.each(AXES)('every %s sliver is rebuilt from proven symbols', async (axis) => {
    const helping = otherAxis(axis)
    const offers = await Promise.all(
      pairs.map((pair) => crossingSymbols(metadata, helping, pair[helping], range(shards))),
    )
    for (const target of range(shards)) {
      const symbols = new Map()
      for (const helper of seededSubset(shards, symbolsPerSliver(axis, shards), target)) {
        const symbol = offers[helper][target]
        expect(isTrueSymbol(metadata, helping, rootAt(helper, helping), target, symbol)).toBe(true)
        symbols.set(helper, symbol.data)
      }
      const { sliver, root } = await rebuildSliver(metadata, axis, symbols)
      expect(digest(sliver)).toBe(digest(pairs[target][axis]))
      expect(root).toEqual(rootAt(target, axis))
    }
  })
})

describe('bad input', async () => {
  const { metadata, pairs } = await encodeBlob(seededBytes(3000), { shards: 10 })
  const [symbol] = await crossingSymbols(metadata, 'primary', pairs[2].primary, [5])
  const root = rootOf(hashesOfPair(metadata, 2), 'primary')

  test('a false symbol is told apart, without an error', () => {
    const holds = (target, change) =>
      isTrueSymbol(metadata, 'primary', root, target, { ...symbol, ...change })
    expect(holds(5)).toBe(true)
    for (const target of [4, -1, 10, 5 - 16, 5.5, NaN]) expect(holds(target)).toBe(false)
    for (const part of ['data', 'proof']) {
      for (const bytes of [flipped(symbol[part]), symbol[part].subarray(32), new Uint8Array(0), undefined]) {
        expect(holds(5, { [part]: bytes })).toBe(false)
      }
    }
    expect(isTrueSymbol(metadata, 'secondary', root, 5, symbol)).toBe(false)
  })

  const symbolsFrom = (helpers, data = symbol.data) => new Map(helpers.map((helper) => [helper, data]))

  test.each([
    [
      'swapped slivers',
      'INVALID_INPUT',
      () => pairHashes(metadata, { primary: pairs[0].secondary, secondary: pairs[0].primary }),
    ],
    [
      'a sliver of the other axis',
      'INVALID_INPUT',
      () => crossingSymbols(metadata, 'primary', pairs[0].secondary, [1]),
    ],
    [
      'an unknown target',
      'INVALID_INPUT',
      () => crossingSymbols(metadata, 'primary', pairs[0].primary, [10]),
    ],
    [
      'an unknown helper',
      'INVALID_INPUT',
      () => rebuildSliver(metadata, 'secondary', symbolsFrom([0, 1, 2, 10])),
    ],
    [
      'short symbols',
      'INVALID_INPUT',
      () => rebuildSliver(metadata, 'secondary', symbolsFrom(range(4), new Uint8Array(2))),
    ],
    ['too few symbols', 'UNAVAILABLE', () => rebuildSliver(metadata, 'primary', symbolsFrom(range(6)))],
  ])('%s: %s', (_, code, call) => expect(call()).rejects.toMatchObject(withCode(code)))
})
