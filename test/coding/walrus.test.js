import { describe, expect, test } from 'vitest'
import { fromBase64Url, utf8 } from '../../src/base/bytes.ts'
import { range } from '../../src/base/lists.ts'
import { computeMetadata, decodeBlob, encodeBlob } from '../../src/coding/blob.ts'
import * as geometry from '../../src/coding/geometry.ts'
import { digest, seededBytes } from '../support/data.js'
import { oracleDecoder, oracleEncode } from './oracle.js'
import { digestsOf, seededSubset, sliversOf } from './support.js'

const { maxBlobBytes, sliversNeeded } = geometry

async function expectSameAsWalrus(shards, size) {
  const blob = seededBytes(size, shards)
  const { id, metadata, pairs } = await encodeBlob(blob, { shards })
  const theirs = oracleEncode(blob, shards)
  expect(digestsOf(pairs)).toEqual(digestsOf(theirs.pairs))
  expect(digest(metadata.hashes)).toBe(digest(theirs.hashes))
  expect(id).toBe(theirs.id)

  const slivers = sliversOf(pairs, 'primary', seededSubset(shards, sliversNeeded('primary', shards), size))
  expect(digest(oracleDecoder(metadata, slivers.primary)())).toBe(digest(blob))
  expect(digest(await decodeBlob(metadata, slivers))).toBe(digest(blob))
}

describe('ids and slivers equal those of Walrus, which decodes them', () => {
  // Symbols of 2 to 194 bytes: every length of tail block, after none, one and two full blocks.
  test.each(range(97).map((step) => [4 + step, 194 - 2 * step]))(
    '%i shards, symbols of %i bytes',
    (shards, s) =>
      expectSameAsWalrus(
        shards,
        sliversNeeded('primary', shards) * sliversNeeded('secondary', shards) * s - 3,
      ),
  )
  test.each([4, 5, 6, 7, 10, 11, 33, 100])('the empty blob on %i shards', (n) => expectSameAsWalrus(n, 0))
  test.each([4, 5, 6, 7, 10])('the largest blob on %i shards', (n) => expectSameAsWalrus(n, maxBlobBytes(n)))
  test('symbols that span tiles, on 100 shards', () => expectSameAsWalrus(100, 1_600_000))
  test('1,000 shards', () => expectSameAsWalrus(1000, 1_000_000))
})

test.each([
  [10, utf8('walrus blob id v1 regression test'), 'RcU82Mwf-CFkv1LaI_2qcpANwpGUuG3TMwnVzZxD2kY'],
  [1000, utf8('some other string'), 'M4hsZGQ1oCktdzegB6HnI6Mi28S2nqOPHxK-W7_4BUk'],
  [1000, new Uint8Array(0), '3GPQL3HZNnFhN_F7l5Aa-X1VOtAKwIsg9zuWk8R81v4'],
  [1000, Uint8Array.from(range(10)), 'hlykhHkQSpvcE299ZzC385IAEuzLTpm6hUC5Njdm4JM'],
])('published id %#', async (shards, blob, id) => {
  expect((await computeMetadata(blob, { shards })).id).toBe(id)
})

test("sizes and rotation are Walrus's", () => {
  expect([4, 7, 10, 100, 1000].map(maxBlobBytes)).toEqual([
    393_204, 983_010, 1_834_952, 149_286_452, 14_599_533_452,
  ])
  expect(geometry.encodedLength({ shards: 1000, size: 1 })).toBe(66_034_000)

  const id = fromBase64Url('RcU82Mwf-CFkv1LaI_2qcpANwpGUuG3TMwnVzZxD2kY')
  const shards = [8, 9, 0, 1, 2, 3, 4, 5, 6, 7]
  expect(shards.map((shard) => geometry.pairOfShard(id, shard, 10))).toEqual(range(10))

  const systematic = (axis) => range(10).filter((pair) => geometry.isSystematic(axis, pair, 10))
  expect(systematic('primary')).toEqual([0, 1, 2, 3])
  expect(systematic('secondary')).toEqual([3, 4, 5, 6, 7, 8, 9])
})
