// Chunk proofs, in two steps: a long hash once a round, and a short one for each prover and attempt.
import { createCipheriv, hash as hashOnce } from 'node:crypto'
import { u64 } from '../../base/bytes.ts'
import { HASH_BYTES, hashFor } from '../../crypto/hash.ts'
import type { StampedChunk } from '../../generated/chunks.ts'
import { CHUNK_BYTES, LEASE_ID_BYTES } from '../chunk.ts'

export const DIGEST_BYTES = 16
export const NONCE_BYTES = HASH_BYTES

const DATA_AT = NONCE_BYTES + LEASE_ID_BYTES
const scratch = new Uint8Array(DATA_AT + CHUNK_BYTES)

/**
 * Equation 1, with the lease added, for a well-formed chunk. It is in Latin-1, because a string takes
 * a fraction of a typed array's memory and time.
 */
export function chunkProofOf(
  nonce: Uint8Array,
  { lease, data }: Pick<StampedChunk, 'lease' | 'data'>,
): string {
  scratch.set(nonce)
  scratch.set(lease, NONCE_BYTES)
  scratch.set(data, DATA_AT)
  const input = data.length === CHUNK_BYTES ? scratch : scratch.subarray(0, DATA_AT + data.length)
  return hashOnce('sha256', input, 'binary')
}

/** The start of each chunk proof, joined. */
export function joinProofs(proofs: readonly string[]): Uint8Array {
  const joined = Buffer.allocUnsafeSlow(proofs.length * DIGEST_BYTES)
  proofs.forEach((proof, index) => {
    for (let at = 0; at < DIGEST_BYTES; at++) joined[index * DIGEST_BYTES + at] = proof.charCodeAt(at)
  })
  return joined
}

/**
 * Turns joined chunk proofs into one prover's digests for one attempt, by x ↦ AES(x) ⊕ x. That is
 * one-way (Matyas–Meyer–Oseas), so digests that a peer has seen do not help it to make its own.
 */
export function bind(proofs: Uint8Array, prover: Uint8Array, attempt: number): Uint8Array {
  const key = hashFor('snips-binding', prover, u64(attempt))
  const digests = createCipheriv('aes-256-ecb', key, null).setAutoPadding(false).update(proofs)
  for (let at = 0; at < digests.length; at++) digests[at] = (digests[at] ?? 0) ^ (proofs[at] ?? 0)
  return digests
}

export function digestAt(digests: Uint8Array, index: number): Uint8Array {
  return digests.subarray(index * DIGEST_BYTES, (index + 1) * DIGEST_BYTES)
}

/** The last `length` bytes of each digest that `order` names, joined. */
export function arrange(digests: Uint8Array, order: ArrayLike<number>, length = DIGEST_BYTES): Uint8Array {
  const arranged = new Uint8Array(order.length * length)
  for (let place = 0; place < order.length; place++) {
    const from = ((order[place] ?? 0) + 1) * DIGEST_BYTES - length
    for (let at = 0; at < length; at++) arranged[place * length + at] = digests[from + at] ?? 0
  }
  return arranged
}

/** The proof checksum of section IV-E. */
export function checksumOf(digests: Uint8Array): Uint8Array {
  return hashOnce('sha256', digests, 'buffer')
}
