import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { concat } from '../../src/base/bytes.ts'
import { range } from '../../src/base/lists.ts'
import { MAX_SHARDS } from '../../src/coding/geometry.ts'
import { Kernel } from '../../src/coding/kernel.ts'
import { heightOf, MerkleTree, rootFromProof } from '../../src/coding/merkle.ts'
import { decodeShares, encodeShares, shareBytes } from '../../src/coding/shares.ts'
import { digest, seededBytes } from '../support/data.js'
import { multiply, referenceExtend } from './reference.js'
import { flipped, seededSubset, seededSymbols, subsetsOf, withCode } from './support.js'

const pick = (shares, chosen) => new Map(chosen.map((index) => [index, shares[index]]))

describe('the one-dimensional code', () => {
  test('the reference has the known products and coefficients', () => {
    expect([multiply(2, 2), multiply(0x100, 0x100), multiply(0x1234, 0x5678)]).toEqual([3, 0x180, 0x35c9])
    const firstColumn = (needed, total) =>
      referenceExtend(
        range(needed).map((source) => Uint8Array.of(source === 0 ? 1 : 0, 0)),
        total,
      ).map((symbol) => symbol[0])
    expect(firstColumn(3, 7)).toEqual([1, 0, 0, 12, 15, 10, 8])
    expect(firstColumn(5, 7)).toEqual([1, 0, 0, 0, 0, 3, 2])
  })

  test('the kernel agrees with the reference, and decodes any enough shares', async () => {
    const count = (min, max) => fc.integer({ min, max })
    const elements = fc.oneof(count(1, 100), count(2000, 2200))
    const property = fc.asyncProperty(
      count(1, 20),
      count(0, 20),
      elements,
      fc.nat(),
      async (k, r, h, seed) => {
        const sources = seededSymbols(k, 2 * h, seed)
        const bytes = concat(sources)
        const shares = await encodeShares(bytes, k, k + r)
        expect(shares.map(digest)).toEqual(referenceExtend(sources, k + r).map(digest))
        const some = pick(shares, seededSubset(k + r, k, seed))
        expect(digest(await decodeShares(some, k, k + r, bytes.length))).toBe(digest(bytes))
      },
    )
    await fc.assert(property, { numRuns: 60 })
  })

  test('every subset of every code up to 9 shares decodes', async () => {
    const bytes = seededBytes(301)
    for (let total = 1; total <= 9; total++) {
      for (let needed = 1; needed <= total; needed++) {
        const shares = await encodeShares(bytes, needed, total)
        for (const chosen of subsetsOf(range(total), needed)) {
          expect(await decodeShares(pick(shares, chosen), needed, total, bytes.length)).toEqual(bytes)
        }
      }
    }
  })

  test.each([
    [0, 2, 4],
    [4 * 2 ** 20, 11, 31],
    [5000, 1, MAX_SHARDS],
    [700_000, 1023, MAX_SHARDS],
    [700_000, 1025, MAX_SHARDS],
    [700_000, MAX_SHARDS - 1, MAX_SHARDS],
  ])('%i bytes come back from the last %i of %i shares', async (length, needed, total) => {
    const bytes = seededBytes(length)
    const shares = await encodeShares(bytes, needed, total)
    expect(shares.map((share) => share.length)).toEqual(Array(total).fill(shareBytes(length, needed)))
    const last = pick(shares, range(total).slice(-needed))
    expect(digest(await decodeShares(last, needed, total, length))).toBe(digest(bytes))
  })

  test('bad input is refused', async () => {
    const bytes = seededBytes(40)
    for (const [needed, total] of [
      [0, 4],
      [5, 4],
      [1.5, 4],
      [2, MAX_SHARDS + 1],
    ]) {
      await expect(encodeShares(bytes, needed, total)).rejects.toMatchObject(withCode('INVALID_INPUT'))
    }
    await expect(encodeShares(seededBytes(2 ** 20), 1, 2000)).rejects.toMatchObject(withCode('TOO_LARGE'))
    const shares = await encodeShares(bytes, 2, 4)
    const decode = (index, share) => decodeShares(pick(shares, [3]).set(index, share), 2, 4, 40)
    await expect(decode(3, shares[3])).rejects.toMatchObject(withCode('UNAVAILABLE'))
    await expect(decode(4, shares[0])).rejects.toMatchObject(withCode('INVALID_INPUT'))
    await expect(decode(0, shares[0].subarray(2))).rejects.toMatchObject(withCode('INVALID_INPUT'))
  })
})

describe('Merkle trees', () => {
  function kernelRoot(leaves) {
    const [count, length] = [leaves.length, leaves[0].length]
    return Kernel.run((kernel) => {
      const [data, digests] = [kernel.allocate(count * length), kernel.allocate(count * 32)]
      kernel.write(data, count * length, leaves)
      kernel.wasm.hashLeaves(data, length, count, 1, 0, digests)
      kernel.wasm.foldTrees(heightOf(count), digests, count, 32, 1, 0, digests)
      return kernel.read(digests, 32)
    })
  }

  test("the kernel's hashes equal libsodium's at every length around a block's end", () => {
    for (let length = 1; length <= 400; length++) {
      const leaves = seededSymbols(1 + (length % 19), length, length)
      expect(kernelRoot(leaves)).toEqual(new MerkleTree(leaves).root)
    }
    const most = seededSymbols(MAX_SHARDS, 2)
    expect(kernelRoot(most)).toEqual(new MerkleTree(most).root)
  })

  test.each([1, 2, 3, 8, 11])('a proof among %i leaves holds for its own leaf and place only', (count) => {
    const leaves = seededSymbols(count, 5)
    const tree = new MerkleTree(leaves)
    for (const [index, leaf] of leaves.entries()) {
      const proof = tree.proof(index)
      expect(rootFromProof(leaf, index, count, proof)).toEqual(tree.root)
      expect(rootFromProof(flipped(leaf), index, count, proof)).not.toEqual(tree.root)
      expect(rootFromProof(leaf, index ^ 1, count, proof)).not.toEqual(tree.root)
      expect(rootFromProof(leaf, index, count, concat([proof, tree.root]))).toBeUndefined()
      for (const wrong of [-1, 0.5, count]) expect(rootFromProof(leaf, wrong, count, proof)).toBeUndefined()
    }
    expect(() => tree.proof(count)).toThrow(/no leaf/)
  })
})
