import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { PAIRS_PER_PROOF } from '../../src/chunks/protocol.ts'
import { bind, checksumOf, chunkProofOf, joinProofs } from '../../src/chunks/snips/digests.ts'
import { encodeSlots, PROOF_PURPOSE, proofMessage } from '../../src/chunks/snips/messages.ts'
import { PerfectHash } from '../../src/chunks/snips/perfect-hash.ts'
import { createProof } from '../../src/chunks/snips/prover.ts'
import { StampedChunk } from '../../src/generated/chunks.ts'
import { seededBytes } from '../support/data.js'
import { makePairs, nonceFrom, SimulatedPeer, syncTwo } from './simulation.js'

const nonce = nonceFrom(0)
const pool = makePairs(2000)
const strangers = makePairs(2000, 'stranger')
const keysOf = ({ pairs }) => [...pairs.keys()].sort()
const peersWith = (proved, own) => [new SimulatedPeer('prover', proved), new SimulatedPeer('verifier', own)]

/** The slot that each pair gets in a prover's proof at some attempt. */
function slotsIn(prover, attempt) {
  const digestsOf = (pairs) =>
    bind(joinProofs(pairs.map(({ chunk }) => chunkProofOf(nonce, chunk))), prover.key, attempt)
  const table = PerfectHash.decode(
    createProof(digestsOf([...prover.pairs.values()])).table,
    prover.pairs.size,
  )
  return (pair) => table.slotsOf(digestsOf([pair]))[0]
}

/** Replaces the first chunk of the first upload. */
function swapping(replacement) {
  let isFirst = true
  return (answer, method) => {
    if (method !== 'select' || !isFirst) return answer
    isFirst = false
    return { ...answer, chunks: answer.chunks.with(0, replacement) }
  }
}

test.each([1, 0.99, 0.9, 0.5, 0.1, 0])(
  'two peers with overlap %f end equal within 4 Selects',
  async (overlap) => {
    for (const count of [1, 2, 10, 100, 1000]) {
      for (let seed = 0; seed < (count < 1000 ? 10 : 3); seed++) {
        const { selects, ...outcome } = await syncTwo(pool, count, overlap, seed)
        expect(outcome).toEqual({ areEqual: true, fetchedTwice: 0, usedKeyList: false })
        expect(selects).toBeLessThanOrEqual(overlap === 1 ? 0 : 4)
      }
    }
  },
)

test('peers in sync exchange a hundredth of their ids at most', async () => {
  const [prover, verifier] = peersWith(pool, pool)
  const { isDone, metadata } = await verifier.pull(prover, nonce)
  expect(isDone).toBe(true)
  expect(metadata).toBeLessThan((32 * pool.length) / 100)
})

test('a large store is proved range by range', async () => {
  const all = makePairs(PAIRS_PER_PROOF + 500)
  const [prover, verifier] = peersWith(all, all.slice(1000))
  const counts = []
  const tamper = (answer, method) => (method === 'prove' && counts.push(answer.count), answer)
  expect(await verifier.pull(prover, nonce, { tamper })).toMatchObject({ isDone: true, uploaded: 1000 })
  expect(counts).toEqual([PAIRS_PER_PROOF, 500])
})

test('a false consistency is caught by the checksum', async () => {
  const [missing, ...shared] = pool.slice(0, 50)
  const prover = new SimulatedPeer('prover', [missing, ...shared])
  const slotOf = slotsIn(prover, 1)
  const impostor = strangers.find((pair) => slotOf(pair) === slotOf(missing))
  const verifier = new SimulatedPeer('verifier', [impostor, ...shared])
  const { isDone, calls } = await verifier.pull(prover, nonce)
  // After the brief proof comes one in which nothing looks missing and nothing collides.
  expect(calls.slice(0, 3)).toEqual(['prove', 'prove', 'prove'])
  expect(isDone && verifier.pairs.has(missing.key)).toBe(true)
})

test('the list of keys ends a sync that the proofs cannot', async () => {
  const [missing, ...shared] = pool.slice(0, 3)
  const prover = new SimulatedPeer('prover', [missing, ...shared])
  const tables = [1, 2, 3, 4].map((attempt) => slotsIn(prover, attempt))
  const impostor = strangers.find((pair) => tables.every((slotOf) => slotOf(pair) === slotOf(missing)))
  const verifier = new SimulatedPeer('verifier', [impostor, ...shared])
  // As if the impostor's last tag were the same too.
  const tag = bind(joinProofs([chunkProofOf(nonce, impostor.chunk)]), prover.key, 4).subarray(-3)
  const tamper = (answer, method) => {
    if (method === 'tags') answer.set(tag, 3 * tables[3](missing))
    return answer
  }
  const { isDone, calls } = await verifier.pull(prover, nonce, { tamper })
  expect(calls.slice(-3)).toEqual(['tags', 'keys', 'select'])
  expect(isDone && verifier.pairs.has(missing.key)).toBe(true)
})

describe('the defences of section IV-E', () => {
  test('a proof is refused when it is replayed in another round or attempt, or by another peer', async () => {
    const [prover, verifier] = peersWith(pool.slice(0, 100), strangers.slice(0, 99))
    let first
    const replay = { tamper: (answer, method) => (method === 'prove' ? (first ??= answer) : answer) }
    const refusal = { code: 'UNAUTHORIZED' }
    await expect(verifier.pull(prover, nonce, replay)).rejects.toMatchObject(refusal)
    const fresh = () => new SimulatedPeer('verifier', [])
    await expect(fresh().pull(prover, nonceFrom(1), replay)).rejects.toMatchObject(refusal)
    await expect(fresh().pull(new SimulatedPeer('copier', []), nonce, replay)).rejects.toMatchObject(refusal)
  })

  test("one peer's digests are of no use to another", () => {
    const [one, other] = peersWith([], [])
    const proofs = joinProofs([chunkProofOf(nonce, pool[0].chunk)])
    const digests = [bind(proofs, one.key, 0), bind(proofs, other.key, 0), bind(proofs, one.key, 1), proofs]
    expect(new Set(digests.map((bytes) => bytes.toString('hex'))).size).toBe(4)
  })

  test('a replayed Select or NewProof causes no more uploads', async () => {
    const [{ prover }, { key }] = peersWith(pool.slice(0, 10), [])
    const request = { start: new Uint8Array(0), end: new Uint8Array(0), attempt: 0, count: 0 }
    const selection = { attempt: 0, ...encodeSlots([1, 2], 10) }
    await prover.prove(key, nonce, request)
    expect((await prover.select(key, selection)).chunks).toHaveLength(2)
    expect((await prover.select(key, selection)).chunks).toHaveLength(0)
    await prover.prove(key, nonce, { ...request, attempt: 1 })
    expect(() => prover.select(key, selection)).toThrow('out of turn')
    await expect(prover.prove(key, nonce, { ...request, attempt: 1 })).rejects.toThrow('out of turn')
  })

  const range = { start: '00000000', end: '80000000' }
  const inRange = ({ key }) => key < range.end
  const proved = pool.filter(inRange).slice(0, 40)
  const own = proved.slice(0, 30)
  const slotOf = slotsIn(new SimulatedPeer('prover', proved), 0)
  const firstSelected = Math.min(...proved.slice(30).map(slotOf))
  const takesItsSlot = (pair) => slotOf(pair) === firstSelected
  const trojan = strangers.find((pair) => inRange(pair) && takesItsSlot(pair))
  const encoded = ({ chunk }) => StampedChunk.encode(chunk)

  test.each([
    [
      'was not selected',
      encoded(strangers.find((pair) => inRange(pair) && own.map(slotOf).includes(slotOf(pair)))),
    ],
    ['is held already', encoded(own[0])],
    ['is of another neighbourhood', encoded(strangers.find((pair) => !inRange(pair) && takesItsSlot(pair)))],
    ['has no stamp', encoded(trojan)],
    ['is no chunk at all', Uint8Array.of(0x0a, 0xff)],
  ])('an upload that %s is refused, and spoils nothing else', async (_, upload) => {
    const [prover, verifier] = peersWith(proved, own)
    const isStamped = ({ key }) => key !== trojan.key
    const outcome = await verifier.pull(prover, nonce, { range, isStamped, tamper: swapping(upload) })
    expect(outcome).toMatchObject({ isDone: true, refused: 1, uploaded: 11 })
    expect(keysOf(verifier)).toEqual(keysOf(prover))
  })

  test('a stamped chunk swapped in after the proof does not pass for the proved one', async () => {
    const [prover, verifier] = peersWith(proved, own)
    const outcome = await verifier.pull(prover, nonce, { range, tamper: swapping(encoded(trojan)) })
    expect(outcome).toMatchObject({ isDone: true })
    expect(outcome.selects).toBeGreaterThan(1)
    expect(keysOf(verifier)).toEqual([...keysOf(prover), trojan.key].sort())
  })

  test.each([
    ['no table', new Uint8Array(0), 0],
    ['a table and no uploads', createProof(seededBytes(16 * PAIRS_PER_PROOF)).table, PAIRS_PER_PROOF],
  ])('a prover cannot pass off a sliver of keys as a full range with %s', async (_, table, zeros) => {
    const [prover, verifier] = peersWith([], [])
    let slivers = 0
    prover.answer = (_, __, { name }, request) => {
      if (name === 'keys') return new Uint8Array(0)
      if (name !== 'prove') return { chunks: [], done: true }
      if (request.attempt === 0 && ++slivers > 1) throw new Error('The verifier went on to the next sliver')
      const end = Uint8Array.of(...request.start, 1)
      const proof = { end, count: PAIRS_PER_PROOF, table, checksum: checksumOf(new Uint8Array(16 * zeros)) }
      return { ...proof, signature: prover.signer.sign(PROOF_PURPOSE, proofMessage(nonce, request, proof)) }
    }
    const outcome = await verifier.pull(prover, nonce).catch(({ code }) => code)
    expect(outcome.isDone ?? outcome).toBe(zeros > 0 ? false : 'INVALID_INPUT')
  })

  test('a prover that trickles is dropped', async () => {
    const [prover, verifier] = peersWith(strangers, [])
    let now = 0
    const clock = vi.spyOn(performance, 'now').mockImplementation(() => now)
    onTestFinished(() => clock.mockRestore())
    const tamper = (answer) =>
      answer.chunks ? ((now += 29_000), { ...answer, chunks: answer.chunks.slice(0, 1) }) : answer
    await expect(verifier.pull(prover, nonce, { tamper })).rejects.toMatchObject({ code: 'TIMEOUT' })
    expect(verifier.pairs.size).toBe(3)
  })

  test('a prover whose uploads are all false is dropped after one batch', async () => {
    const [prover, verifier] = peersWith(strangers, [])
    const outcome = await verifier.pull(prover, nonce, { isStamped: () => false })
    expect(outcome).toMatchObject({ isDone: false, uploaded: 128 })
  })
})
