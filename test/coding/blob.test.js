import { describe, expect, test } from 'vitest'
import { concat } from '../../src/base/bytes.ts'
import { range } from '../../src/base/lists.ts'
import { computeMetadata, decodeBlob, encodeBlob, FalseSliversError } from '../../src/coding/blob.ts'
import { MAX_SHARDS, maxBlobBytes, sliversNeeded } from '../../src/coding/geometry.ts'
import { metadataOf } from '../../src/coding/metadata.ts'
import { pairHashes } from '../../src/coding/slivers.ts'
import { digest, seededBytes } from '../support/data.js'
import { AXES, flipped, seededSubset, sliversOf, subsetsOf, withCode } from './support.js'

const blob = seededBytes(5000)
const { metadata, pairs } = await encodeBlob(blob, { shards: 10 })

describe.each(AXES)('decoding from %s slivers', (axis) => {
  const needed = sliversNeeded(axis, 10)

  test('every smallest subset on 10 shards gives the blob, as a plain array', async () => {
    for (const chosen of subsetsOf(range(10), needed)) {
      const decoded = await decodeBlob(metadata, sliversOf(pairs, axis, chosen))
      expect(digest(decoded)).toBe(digest(blob))
      expect(Object.getPrototypeOf(decoded)).toBe(Uint8Array.prototype)
    }
  })

  test.each([
    [4, 1],
    [5, 0],
    [6, 70_001],
    [10, 1_800_000],
    [17, 999],
    [48, 250_000],
    [131, 1_000_000],
  ])('random subsets on %i shards give %i bytes back', async (shards, size) => {
    const bytes = seededBytes(size)
    const encoded = await encodeBlob(bytes, { shards })
    for (const seed of range(4)) {
      const chosen = seededSubset(shards, sliversNeeded(axis, shards) + (seed % 2), seed)
      const decoded = await decodeBlob(encoded.metadata, sliversOf(encoded.pairs, axis, chosen))
      expect(digest(decoded)).toBe(digest(bytes))
    }
  })

  test('too few slivers are UNAVAILABLE, with the counts', async () => {
    await expect(decodeBlob(metadata, sliversOf(pairs, axis, range(needed - 1)))).rejects.toMatchObject({
      code: 'UNAVAILABLE',
      message: `Decoding needs ${needed} ${axis} slivers, but has only ${needed - 1}`,
    })
  })

  /** Pair 3 is systematic on both axes, so it is always drawn. */
  function withFalseSlivers(count) {
    const slivers = sliversOf(pairs, axis, range(count))
    slivers[axis].set(3, flipped(pairs[3][axis])).set(1, pairs[1][axis].subarray(2))
    return slivers
  }

  test('false slivers are dropped while enough true ones remain', async () => {
    const slivers = withFalseSlivers(needed + 2)
    expect(await decodeBlob(metadata, slivers)).toEqual(blob)
    expect(slivers[axis].size).toBe(needed + 2)
  })

  test.each([0, 1])('false slivers are named when there are %i to spare for two', async (spare) => {
    const error = await decodeBlob(metadata, withFalseSlivers(needed + spare)).catch((thrown) => thrown)
    expect(error).toBeInstanceOf(FalseSliversError)
    expect(error).toMatchObject({ code: 'INVALID_INPUT', pairs: [1, 3] })
  })
})

describe('a blob that its writer encoded wrongly is INCONSISTENT from every subset', () => {
  const shards = 7

  async function expectInconsistent(size, written) {
    const shape = { shards, size }
    const hashes = await Promise.all(written.map((pair) => pairHashes(shape, pair)))
    const dishonest = metadataOf(shape, concat(hashes))
    for (const axis of AXES) {
      for (const chosen of [...subsetsOf(range(shards), sliversNeeded(axis, shards)), range(shards)]) {
        const decoding = decodeBlob(dishonest, sliversOf(written, axis, chosen))
        await expect(decoding).rejects.toMatchObject(withCode('INCONSISTENT'))
      }
    }
  }

  test.each([
    ['primary', 0],
    ['primary', 6],
    ['secondary', 0],
    ['secondary', 6],
  ])('a changed %s sliver in pair %i', async (axis, pair) => {
    const honest = (await encodeBlob(blob, { shards })).pairs
    await expectInconsistent(
      blob.length,
      honest.with(pair, { ...honest[pair], [axis]: flipped(honest[pair][axis]) }),
    )
  })

  test('padding that is not zero', async () => {
    await expectInconsistent(299, (await encodeBlob(new Uint8Array(300).fill(7), { shards })).pairs)
  })
})

test('the most shards make a round trip', async () => {
  const encoded = await encodeBlob(blob, { shards: MAX_SHARDS })
  const last = range(MAX_SHARDS).slice(-sliversNeeded('primary', MAX_SHARDS))
  expect(await decodeBlob(encoded.metadata, sliversOf(encoded.pairs, 'primary', last))).toEqual(blob)
})

describe('bad input gets a coded error', () => {
  const slivers = sliversOf(pairs, 'primary')

  test('a blob too large for its shards', async () => {
    const tooLarge = new Uint8Array(maxBlobBytes(4) + 1)
    await expect(encodeBlob(tooLarge, { shards: 4 })).rejects.toMatchObject(withCode('TOO_LARGE'))
    await expect(computeMetadata(tooLarge, { shards: 4 })).rejects.toMatchObject(withCode('TOO_LARGE'))
  })

  test('metadata of a blob too large for memory', async () => {
    const huge = metadataOf({ shards: 1000, size: 2 ** 33 }, new Uint8Array(64_000))
    await expect(decodeBlob(huge, slivers)).rejects.toMatchObject(withCode('TOO_LARGE'))
  })

  test.each(
    Object.entries({
      'text for bytes': () => encodeBlob('text', { shards: 10 }),
      'no options': () => encodeBlob(blob),
      'too few shards': () => encodeBlob(blob, { shards: 3 }),
      'too many shards': () => encodeBlob(blob, { shards: MAX_SHARDS + 1 }),
      'half a shard': () => encodeBlob(blob, { shards: 4.5 }),
      'no threads': () => encodeBlob(blob, { shards: 10, threads: 0 }),
      'no metadata': () => decodeBlob(undefined, slivers),
      'another size': () => decodeBlob({ ...metadata, size: blob.length - 1 }, slivers),
      'a negative size': () => decodeBlob({ ...metadata, size: -1 }, slivers),
      'changed hashes': () => decodeBlob({ ...metadata, hashes: flipped(metadata.hashes) }, slivers),
      'missing hashes': () => decodeBlob({ ...metadata, hashes: metadata.hashes.subarray(64) }, slivers),
      'no slivers': () => decodeBlob(metadata),
      'a list for a map': () => decodeBlob(metadata, { primary: [] }),
      'both axes': () => decodeBlob(metadata, { ...slivers, ...sliversOf(pairs, 'secondary') }),
      'a pair out of range': () => decodeBlob(metadata, { primary: new Map([[10, pairs[0].primary]]) }),
    }),
  )('%s', (_, call) => expect(call()).rejects.toMatchObject(withCode('INVALID_INPUT')))
})
