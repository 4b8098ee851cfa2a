import assert from 'node:assert'
import { hash, randomBytes, randomFillSync } from 'node:crypto'
import { bind, chunkProofOf, joinProofs } from '../../../dist/chunks/snips/digests.js'
import { Matching } from '../../../dist/chunks/snips/matching.js'
import { PerfectHash } from '../../../dist/chunks/snips/perfect-hash.js'
import { createProof } from '../../../dist/chunks/snips/prover.js'
import { Prove } from '../../../dist/generated/snips.js'
import { medianTimes } from '../measure.js'
import { printTable } from '../table.js'

const CHUNK_BYTES = 4096
const [nonce, prover, lease, signature] = [32, 32, 16, 64].map((length) => randomBytes(length))

/** Both sides start from the chunks' bytes, with nothing cached. */
function workOn(chunks) {
  const digests = () =>
    bind(joinProofs(chunks.map((data) => chunkProofOf(nonce, { lease, data }))), prover, 0)
  const build = () => Prove.encode({ ...createProof(digests()), count: chunks.length, signature })
  const proof = build()
  function check() {
    const { table, count, checksum } = Prove.decode(proof)
    const matching = new Matching(PerfectHash.decode(table, count), digests(), [])
    assert(matching.slotsHit(2).length + matching.missing().length === 0 && matching.matches(checksum))
  }
  // Node's fastest way to hash.
  const sha256 = () => chunks.forEach((data) => hash('sha256', data, 'binary'))
  return { bits: (8 * proof.length) / chunks.length, works: { sha256, build, check } }
}

export async function proofs() {
  const bytes = randomFillSync(Buffer.allocUnsafeSlow(256_000 * CHUNK_BYTES))
  const rows = []
  let smaller
  for (const count of [2560, 25_600, 256_000]) {
    const chunks = Array.from({ length: count }, (_, at) =>
      bytes.subarray(at * CHUNK_BYTES, (at + 1) * CHUNK_BYTES),
    )
    const { bits, works } = workOn(chunks)
    const ms = await medianTimes(works, { rounds: count > 100_000 ? 3 : 9 })
    const beside = (name) => `${ms[name].toFixed(0)} ms (${(ms[name] / ms.sha256).toFixed(2)}×)`
    const growth = (name) => `${(ms[name] / smaller[name]).toFixed(1)}×`
    rows.push({
      Chunks: count,
      'Bits a chunk': bits.toFixed(2),
      'SHA-256': `${ms.sha256.toFixed(0)} ms`,
      Build: beside('build'),
      Check: beside('check'),
      'Build, check over the row above': smaller ? `${growth('build')}, ${growth('check')}` : '',
    })
    smaller = ms
  }
  printTable('One signed proof', rows)
}
