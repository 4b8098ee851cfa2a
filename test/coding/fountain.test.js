import { describe, expect, test } from 'vitest'
import { concat, u64 } from '../../src/base/bytes.ts'
import { range } from '../../src/base/lists.ts'
import { cut } from '../../src/coding/buffers.ts'
import { fingerprints, Fountain } from '../../src/coding/fountain.ts'
import { hash } from '../../src/crypto/hash.ts'
import { digest, seededBytes } from '../support/data.js'

const indexesFrom = (first, count) => range(count).map((at) => u64(first + at))

describe('the fountain', () => {
  test.each([
    [1, 256],
    [3, 2304],
    [8, 1792],
    [13, 512],
    [32, 131_072],
  ])('gives %i symbols of %i bytes back from any run of encoded ones', async (needed, symbolBytes) => {
    const fountain = new Fountain(needed)
    const source = seededBytes(needed * symbolBytes)
    const indexes = indexesFrom(0, needed + 48)
    const symbols = (await fountain.encode(source, indexes)).map((data, at) => ({ index: indexes[at], data }))
    for (const first of [0, 17, 48]) {
      expect(digest(await fountain.decode(symbols.slice(first, first + needed)))).toBe(digest(source))
    }
    expect(await fountain.decode(symbols.slice(1, needed))).toBeUndefined()
  })

  test('passes over symbols that add no rank', async () => {
    const fountain = new Fountain(4)
    const source = seededBytes(1024)
    const indexes = [1, 2, 1, 3, 2, 4].map(u64)
    const symbols = (await fountain.encode(source, indexes)).map((data, at) => ({ index: indexes[at], data }))
    expect(await fountain.decode(symbols.slice(0, 5))).toBeUndefined()
    expect(await fountain.decode(symbols)).toEqual(source)
  })

  test('needs fewer than 32.001 symbols on average', () => {
    const fountain = new Fountain(32)
    const trials = 4000
    let extra = 0
    for (const trial of range(trials)) {
      for (let count = 32; !fountain.hasFullRank(indexesFrom(100 * trial, count)); count++) extra++
    }
    expect(extra / trials).toBeLessThan(0.001)
  })

  test('hashes what it encodes', async () => {
    const { symbols, digests } = await new Fountain(2).digest(seededBytes(1024), indexesFrom(0, 3), 'both')
    expect(digests).toEqual(symbols.map((symbol) => hash(Uint8Array.of(0), symbol)))
  })

  test('fingerprints commute with encoding, and show one changed bit', async () => {
    const fountain = new Fountain(4)
    const source = seededBytes(4 * 5120)
    const [indexes, challenge] = [indexesFrom(0, 5), seededBytes(32, 1)]
    const symbols = await fountain.encode(source, indexes)
    const expected = await fountain.encode(concat(await fingerprints(cut(source, 5120), challenge)), indexes)
    expect(await fingerprints(symbols, challenge)).toEqual(expected)
    symbols[0][5119] ^= 1
    expect((await fingerprints(symbols, challenge))[0]).not.toEqual(expected[0])
  })

  test('refuses lengths that it cannot code', async () => {
    await expect(new Fountain(2).encode(new Uint8Array(100), [u64(0)])).rejects.toMatchObject({
      code: 'INVALID_INPUT',
    })
    expect(() => new Fountain(0)).toThrow('1 to 256')
  })
})
