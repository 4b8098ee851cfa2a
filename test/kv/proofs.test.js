import { randomBytes } from 'node:crypto'
import { expect, test } from 'vitest'
import { concat, fromHex, toHex } from '../../src/base/bytes.ts'
import { flipped } from '../../src/devnet/faults/fault.ts'
import { byHash, byShamir, opens } from '../../src/kv/proofs.ts'

const PRIME = 2n ** 127n - 1n
const element = (value) => fromHex(value.toString(16).padStart(32, '0'))

test.each([
  ['hash', byHash],
  ['Shamir', byShamir],
])('a proof by %s opens its commitments, and nothing else does', (_, scheme) => {
  for (const faults of [0, 1, 10]) {
    const { proof, commitments } = scheme(3 * faults + 1, faults, randomBytes)
    const others = [
      flipped(proof),
      proof.subarray(16),
      concat([new Uint8Array(16), proof]),
      scheme(1, faults, randomBytes).proof,
    ]
    expect(commitments).toHaveLength(3 * faults + 1)
    for (const commitment of commitments) {
      expect(opens(proof, commitment)).toBe(true)
      expect(others.filter((other) => opens(other, commitment))).toEqual([])
    }
  }
})

test("a polynomial bent through a liar's own share convinces no other server", () => {
  const { proof, commitments } = byShamir(4, 1, randomBytes)
  const [slope, constant] = [proof.subarray(0, 16), proof.subarray(16)].map((bytes) =>
    BigInt(`0x${toHex(bytes)}`),
  )
  const x = BigInt(`0x${toHex(commitments[0].subarray(2, 18))}`)
  const bent = concat([element((slope + 1n) % PRIME), element((constant + PRIME - x) % PRIME)])
  expect(commitments.map((commitment) => opens(bent, commitment))).toEqual([true, false, false, false])
  expect(opens(concat([element(slope), element(constant + PRIME)]), commitments[1])).toBe(false)
})
