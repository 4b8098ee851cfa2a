import fc from 'fast-check'
import { expect, test } from 'vitest'
import { concat } from '../../src/base/bytes.ts'
import { inMemory, readRange } from '../../src/files/ranges.ts'
import { BLOCK_BYTES, FileCipher, sealedSize } from '../../src/files/sealing/cipher.ts'
import { collect, digest, seededBytes } from '../support/data.js'

const cipher = new FileCipher(seededBytes(32))

const sealedBlocks = (plain) => collect(cipher.sealStream([plain]))

async function open(blocks, range, opener = cipher) {
  const file = opener.opened(inMemory(concat(blocks)))
  return readRange(file, range ?? { start: 0, end: file.size })
}

test('any range of any size opens, also at the edges of blocks', async () => {
  const nearEdge = fc
    .tuple(fc.nat(3), fc.constantFrom(-29, -1, 0, 0, 1, 28, 999))
    .map(([blocks, off]) => Math.max(0, blocks * BLOCK_BYTES + off))
  await fc.assert(
    fc.asyncProperty(fc.tuple(nearEdge, nearEdge, nearEdge), async (offsets) => {
      const [start, end, size] = offsets.toSorted((a, b) => a - b)
      const plain = seededBytes(size)
      const blocks = await sealedBlocks(plain)
      expect(concat(blocks)).toHaveLength(sealedSize(size))
      expect(digest(await open(blocks, { start, end }))).toBe(digest(plain.subarray(start, end)))
    }),
  )
})

test('a changed, moved, missing or foreign block does not open', async () => {
  const [a, b, c] = await sealedBlocks(seededBytes(3 * BLOCK_BYTES))
  const flipped = b.map((byte, at) => byte ^ Number(at === 500))
  for (const blocks of [[a, flipped, c], [b, a, c], [a, b], [a, b, c.subarray(0, 9)], []])
    await expect(open(blocks)).rejects.toMatchObject({ code: 'INVALID_ID' })
  const stranger = new FileCipher(seededBytes(32, 1))
  await expect(open(await sealedBlocks(new Uint8Array(0)), undefined, stranger)).rejects.toThrow(/key/)
})

test('a block that changes between two runs gets another nonce', async () => {
  const plain = seededBytes(2 * BLOCK_BYTES)
  const nonces = async () => (await sealedBlocks(plain)).map((block) => digest(block.subarray(0, 12)))
  const before = await nonces()
  plain[BLOCK_BYTES + 7] ^= 1
  const after = await nonces()
  expect(after[0]).toBe(before[0])
  expect(after[1]).not.toBe(before[1])
})
