import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { Borders } from '../../src/chunks/borders.ts'
import { decodeSlots, encodeSlots } from '../../src/chunks/snips/messages.ts'
import { PerfectHash } from '../../src/chunks/snips/perfect-hash.ts'
import { decodeRice, encodeRice } from '../../src/chunks/snips/rice.ts'
import { cutIntoChunks, fetchNodes, overlapping, rootOf, unrepeated, walk } from '../../src/chunks/tree.ts'
import { collect, digest, seededBytes } from '../support/data.js'
import { positionBits } from './census.js'

const hex = (bytes) => Buffer.from(bytes).toString('hex')

describe('the perfect hash', () => {
  test('gives each key a slot of its own, at every size, after a trip over the wire', () => {
    for (const count of [...Array(200).keys(), 1000, 16_384]) {
      const keys = seededBytes(16 * count, count)
      const slots = PerfectHash.decode(PerfectHash.build(keys).encode(), count).slotsOf(keys)
      expect(slots.sort().every((slot, at) => slot === at) && slots.length).toBe(count)
    }
  })

  test('moves to another seed for keys that crowd one bucket, and builds every small table', () => {
    const crowded = seededBytes(16 * 40).map((byte, at) => (at % 16 === 3 ? 0 : byte))
    const table = PerfectHash.build(crowded)
    expect(table.encode()[0]).toBeGreaterThan(0)
    expect(new Set(table.slotsOf(crowded)).size).toBe(40)
    const seeds = Array.from(
      { length: 5000 },
      (_, run) => PerfectHash.build(seededBytes(16 * (run % 50), run)).encode()[0],
    )
    expect(Math.max(...seeds)).toBeLessThan(4)
  })

  test('takes at most 2.5 bits a key', () => {
    expect((8 * PerfectHash.build(seededBytes(16 * 16_384)).encode().length) / 16_384).toBeLessThan(2.5)
  })

  test('refuses hostile bytes, or keeps every key within its slots', () => {
    const keys = seededBytes(16 * 100)
    const good = PerfectHash.build(keys).encode()
    const mutated = fc.tuple(fc.nat(good.length - 1), fc.nat(255)).map(([at, byte]) => good.with(at, byte))
    const counts = fc.oneof(fc.constant(100), fc.integer({ min: 1, max: 2 ** 32 - 1 }))
    const outcomes = new Set()
    const isSafe = (bytes, count) => {
      try {
        const slots = PerfectHash.decode(bytes, count).slotsOf(keys)
        outcomes.add('accepted')
        return slots.every((slot) => slot < count)
      } catch (error) {
        outcomes.add(error.code)
        return error.code === 'INVALID_INPUT'
      }
    }
    fc.assert(fc.property(fc.oneof(fc.uint8Array(), mutated), counts, isSafe), { numRuns: 3000 })
    expect([...outcomes].sort()).toEqual(['INVALID_INPUT', 'accepted'])
  })
})

test('Rice coding keeps any numbers', () => {
  fc.assert(
    fc.property(fc.uint32Array({ max: 2 ** 24 - 1, maxLength: 100 }), (values) => {
      expect(decodeRice(encodeRice(values), values.length)).toEqual(values)
    }),
  )
})

test('a Select is a list where that is shorter, and otherwise a bit vector', () => {
  const few = [3, 4, 9000]
  const many = [...seededBytes(10_000).entries()].flatMap(([slot, byte]) => (byte < 128 ? slot : []))
  expect(encodeSlots(few, 10_000).list.length).toBeLessThan(10)
  expect(encodeSlots(many, 10_000).bitmap).toHaveLength(1250)
  for (const slots of [few, many]) expect(decodeSlots(encodeSlots(slots, 10_000), 10_000)).toEqual(slots)
  expect(() => decodeSlots(encodeSlots(few, 10_000), 9000)).toThrow('no such slot')
})

describe('the tree', () => {
  async function plant(size) {
    const bytes = seededBytes(size)
    const chunks = await collect(cutIntoChunks([bytes]))
    const stored = new Map(chunks.map(({ id, data }) => [hex(id), data]))
    const fetched = []
    const fetch = async (ids) => ids.map((id) => fetched.push(id) && stored.get(hex(id)))
    const read = async (root, start = 0, end = Infinity) => {
      const leaves = (await collect(walk(root, fetch, overlapping(start, end)))).filter(
        ({ level }) => level === 0,
      )
      return Buffer.concat(await fetchNodes(leaves, fetch))
    }
    return { bytes, chunks, fetched, read, root: rootOf(chunks.at(-1).id, size) }
  }

  test.each([
    [0, 1],
    [4096, 1],
    [4097, 3],
    [128 * 4096, 129],
    [128 * 4096 + 1, 132],
    [128 * 128 * 4096 + 1, 16_385 + 129 + 2 + 1],
  ])('keeps %i bytes in %i chunks', async (size, count) => {
    const { bytes, chunks, read, root } = await plant(size)
    expect(chunks.length).toBe(count)
    expect(digest(await read(root))).toBe(digest(bytes))
  })

  test('a walk for a survey enters a repeated branch once', async () => {
    const fetch = async (ids) => ids.map(() => new Uint8Array(4096))
    const nodes = await collect(walk(rootOf(new Uint8Array(32), 2 ** 47), fetch, unrepeated()))
    expect(nodes).toHaveLength(5 + 128)
  })

  test('fetches only the path to a range, and refuses a size that the chunks do not have', async () => {
    const { bytes, fetched, read, root } = await plant(300 * 4096)
    expect(digest(await read(root, 200 * 4096 + 5, 200 * 4096 + 9))).toBe(
      digest(bytes.subarray(200 * 4096, 201 * 4096)),
    )
    expect(fetched).toHaveLength(3)
    for (const size of [300 * 4096 - 1, 200 * 4096, 5000])
      await expect(read(rootOf(root.id, size))).rejects.toMatchObject({ code: 'INCONSISTENT' })
  })
})

test('borders cover the key space and leave every range 8 holders, however peers crowd', () => {
  const pool = Array.from({ length: 4000 }, (_, seed) => seededBytes(32, seed))
  const crowds = ['0', '11', '0101', '101010'].map((prefix) =>
    pool.filter((key) => positionBits(key).startsWith(prefix)),
  )
  fc.assert(
    fc.property(
      fc.constantFrom(...crowds),
      fc.nat(50),
      fc.integer({ min: 1, max: 150 }),
      (crowd, crowded, spread) => {
        const peers = [...new Set([...crowd.slice(0, crowded), ...pool.slice(-spread)])]
        const borders = new Borders(peers)
        const all = borders.neighbourhoods
        expect([...all.map(({ start }) => start), 'g']).toEqual(['00000000', ...all.map(({ end }) => end)])
        expect(Math.min(...all.map(({ members }) => members.length))).toBeGreaterThanOrEqual(
          Math.min(8, peers.length),
        )
        expect(peers.every((peer) => borders.homeOf(peer) !== undefined)).toBe(true)
      },
    ),
  )
  expect(new Borders(pool.slice(0, 1000)).neighbourhoods.length).toBeGreaterThan(60)
})
