// Proofs of writing. A writer commits in STORE and reveals in COMPLETE, so whoever can show the proof
// shows that a quorum has stored the value.
import { concat, equalBytes, fromHex, toHex } from '../base/bytes.ts'
import { range } from '../base/lists.ts'
import { hash } from '../crypto/hash.ts'
import type { Candidate } from '../generated/kv.ts'
import { MAX_FAULTS } from './limits.ts'
import { MAC_BYTES } from './macs.ts'
import { isStamp } from './stamps.ts'

export type Random = (length: number) => Uint8Array

export interface Pledge {
  proof: Uint8Array
  /** By server. */
  commitments: Uint8Array[]
}

export type ProofScheme = (servers: number, faults: number, random: Random) => Pledge

/** A commitment's first byte. */
const HASH = 1
const SHAMIR = 2

const NONCE_BYTES = 32
const PRIME = 2n ** 127n - 1n
const ELEMENT_BYTES = 16
const MAX_PROOF_BYTES = (MAX_FAULTS + 1) * ELEMENT_BYTES
export const MAX_COMMITMENT_BYTES = 2 + 2 * ELEMENT_BYTES

/** Section III-A: the proof is a nonce, and every server gets its hash. */
export const byHash: ProofScheme = (servers, _faults, random) => {
  const proof = random(NONCE_BYTES)
  const commitment = concat([Uint8Array.of(HASH), hash(proof)])
  return { proof, commitments: range(servers).map(() => commitment) }
}

/** Section III-F: the proof is a polynomial of degree t, and each server gets its value at a secret point. */
export const byShamir: ProofScheme = (servers, faults, random) => {
  const draw = (): bigint => toElement(random(ELEMENT_BYTES)) % PRIME
  const coefficients = range(faults + 1).map(draw)
  const commitments = range(servers)
    .map(draw)
    .map((x) => concat([Uint8Array.of(SHAMIR, faults), toBytes(x), toBytes(valueAt(coefficients, x))]))
  return { proof: concat(coefficients.map(toBytes)), commitments }
}

export function opens(proof: Uint8Array, commitment: Uint8Array): boolean {
  if (commitment[0] === HASH) return equalBytes(commitment.subarray(1), hash(proof))
  const [scheme, degree = 0] = commitment
  if (scheme !== SHAMIR || commitment.length !== MAX_COMMITMENT_BYTES) return false
  // A polynomial must have one spelling only, or servers could vouch for different bytes.
  if (proof.length !== (degree + 1) * ELEMENT_BYTES) return false
  const coefficients = toElements(proof)
  const [x = 0n, y] = toElements(commitment.subarray(2))
  return coefficients.every((coefficient) => coefficient < PRIME) && valueAt(coefficients, x) === y
}

/** Whether it has the shape of a candidate, true or not. */
export function isWellFormed({ stamp, proof, macs }: Candidate, servers: number): boolean {
  return isStamp(stamp) && proof.length <= MAX_PROOF_BYTES && macs.length === servers * MAC_BYTES
}

function valueAt(coefficients: readonly bigint[], x: bigint): bigint {
  return coefficients.reduce((value, coefficient) => (value * x + coefficient) % PRIME, 0n)
}

function toElement(bytes: Uint8Array): bigint {
  return BigInt(`0x${toHex(bytes)}`)
}

function toElements(bytes: Uint8Array): bigint[] {
  return range(bytes.length / ELEMENT_BYTES).map((at) =>
    toElement(bytes.subarray(at * ELEMENT_BYTES, (at + 1) * ELEMENT_BYTES)),
  )
}

function toBytes(element: bigint): Uint8Array {
  return fromHex(element.toString(16).padStart(2 * ELEMENT_BYTES, '0'))
}
