import { expect, it } from 'vitest'
import { toBase64Url, u64 } from '../../src/base/bytes.ts'
import { range } from '../../src/base/lists.ts'
import {
  complain,
  CONFIRMATION,
  confirmation,
  isChallenged,
  passChallenge,
  sampleSize,
} from '../../src/blobs/ledger/challenges.ts'
import { accuseBlob } from '../../src/blobs/ledger/module.ts'
import { blobs, certifiedBlob } from '../../src/blobs/ledger/records.ts'
import {
  ACKNOWLEDGEMENT,
  acknowledgement,
  certifyBlobs,
  registerBlob,
} from '../../src/blobs/ledger/storing.ts'
import { blobIdOf } from '../../src/coding/metadata.ts'
import { hash } from '../../src/crypto/hash.ts'
import { REMEMBERED_EPOCHS } from '../../src/ledger/expiring.ts'
import { RulesBench } from '../ledger/rules-bench.js'

function register(bench, seed, epochs = 5, size = 1) {
  const root = hash(u64(seed))
  bench.call(bench.signers[0], registerBlob, { root, size, endEpoch: bench.epoch.number + epochs })
  const blobId = blobIdOf(size, root)
  const { registeredAt } = blobs.get(bench.state, toBase64Url(blobId))
  const epoch = bench.epoch.number
  const certificate = (by) => ({
    blobs: [{ blobId, registeredAt }],
    epoch,
    acknowledgements: bench.endorsed(ACKNOWLEDGEMENT, acknowledgement(epoch, [{ blobId, registeredAt }]), by),
  })
  return { blobId, certificate }
}

function store(bench, ...blob) {
  const { blobId, certificate } = register(bench, ...blob)
  bench.call(bench.signers[0], certifyBlobs, certificate())
  return blobId
}

it('a blob is certified by a quorum of this epoch, for this registration', () => {
  const bench = new RulesBench()
  const [writer] = bench.signers
  const { blobId, certificate } = register(bench, 0, 2)
  const old = certificate()
  expect(() => certifiedBlob(bench.state, blobId)).toThrow(/not finished/)
  expect(() => bench.call(writer, certifyBlobs, certificate(bench.members.slice(2)))).toThrow(/No quorum/)
  expect(() => bench.call(writer, certifyBlobs, { ...old, blobs: [{ blobId, registeredAt: 9 }] })).toThrow(
    /No quorum/,
  )
  bench.nextEpoch()
  expect(bench.call(writer, certifyBlobs, old)).toBe('WRONG_EPOCH')
  expect(bench.call(writer, certifyBlobs, register(bench, 0, 1).certificate())).toBe('')
  expect(certifiedBlob(bench.state, blobId).certifiedEpoch).toBe(1)
})

it('more than f shards condemn a blob, and nobody else', () => {
  const bench = new RulesBench()
  const blobId = store(bench, 0)
  const [first, second, , , stranger] = bench.signers
  expect(bench.call(stranger, accuseBlob, { blobId })).toBe('UNAUTHORIZED')
  bench.call(first, accuseBlob, { blobId })
  bench.call(first, accuseBlob, { blobId })
  expect(certifiedBlob(bench.state, blobId).condemnedAt).toBe(0)
  bench.call(second, accuseBlob, { blobId })
  expect(() => certifiedBlob(bench.state, blobId)).toThrow(`block ${bench.height} of the ledger`)
})

it("a pass needs a quorum's confirmations of that very member", () => {
  const bench = new RulesBench()
  const [prover, other] = bench.signers
  bench.untilChallenge()
  const pass = (of, by) => ({
    epoch: 0,
    confirmations: bench.endorsed(CONFIRMATION, confirmation(0, of.publicKey), by),
  })
  expect(() => bench.call(prover, passChallenge, pass(other))).toThrow(/No quorum/)
  expect(() => bench.call(prover, passChallenge, pass(prover, [prover, other]))).toThrow(/No quorum/)
  expect(bench.call(prover, passChallenge, pass(prover))).toBe('')
})

it('the coin picks about a sample of the earlier blobs, and the sample grows when reads fail although challenges pass', () => {
  const bench = new RulesBench({ challengeSample: 50 })
  const earlier = range(200).map((seed) => store(bench, seed))
  const challenged = (blobIds) => blobIds.filter((blobId) => isChallenged(bench.state, bench.genesis, blobId))
  const complainAndEnd = (complainers) => {
    for (const member of bench.members.slice(0, complainers)) bench.call(member, complain, null)
    bench.nextEpoch()
    return sampleSize(bench.state, bench.genesis)
  }
  expect(complainAndEnd(1)).toBe(50)

  const fresh = store(bench, 200)
  bench.endPhase()
  expect(challenged(earlier)).toEqual([])
  bench.endPhase()
  expect(challenged([...earlier, fresh])).toEqual(earlier)
  bench.endPhase()
  expect(Math.abs(challenged(earlier).length - 50)).toBeLessThan(20)

  expect([complainAndEnd(2), complainAndEnd(2), complainAndEnd(2)]).toEqual([100, 200, 400])
  expect(complainAndEnd(0)).toBe(200)
})

it('many tiny blobs do not hide a large one from the challenge', () => {
  const bench = new RulesBench({ challengeSample: 2 })
  for (const seed of range(100)) store(bench, seed)
  const large = store(bench, 100, 5, 300_000)
  bench.nextEpoch()
  bench.untilChallenge()
  expect(isChallenged(bench.state, bench.genesis, large)).toBe(true)
})

it('an expired record leaves the state in the end', () => {
  const bench = new RulesBench()
  const blobId = store(bench, 0, 1)
  for (let epoch = 0; epoch < REMEMBERED_EPOCHS; epoch++) bench.nextEpoch()
  expect(() => certifiedBlob(bench.state, blobId)).toThrow(/expired/)
  for (let epoch = 0; epoch < 2; epoch++) bench.nextEpoch()
  expect([...bench.state.keys()].filter((key) => key.includes(toBase64Url(blobId)))).toEqual([])
})
