// ECVRF-EDWARDS25519-SHA512-TAI. Section numbers and one-letter names are those of RFC 9381.
import { createHash } from 'node:crypto'
import sodium from 'sodium-native'
import { concat, equalBytes, fromHex, toHex } from '../base/bytes.ts'
import { KEY_BYTES, type KeyPair, seedOf } from './keys.ts'

export interface Draw {
  /** 64 bytes. */
  output: Uint8Array
  /** 80 bytes. */
  proof: Uint8Array
}

const SUITE = 0x03
const Domain = { encodeToCurve: 0x01, challenge: 0x02, proofToHash: 0x03 }
const GROUP_ORDER = 2n ** 252n + 27742317777372353535851937790883648493n
const POINT_BYTES = 32
const CHALLENGE_BYTES = 16
const PROOF_BYTES = 80
const IDENTITY = toScalar(1n)

/** Section 5.1. */
export function proveVrf(keys: KeyPair, alpha: Uint8Array): Draw {
  const expanded = sha512(seedOf(keys))
  const clamped = (toInteger(expanded.subarray(0, 32)) & (2n ** 254n - 8n)) | (2n ** 254n)
  const x = clamped % GROUP_ORDER
  const H = encodeToCurve(keys.publicKey, alpha)
  const Gamma = multiply(x, H)
  const k = toInteger(sha512(expanded.subarray(32), H)) % GROUP_ORDER
  const c = challenge(keys.publicKey, H, Gamma, multiplyBase(k), multiply(k, H))
  const s = (k + toInteger(c) * x) % GROUP_ORDER
  return { output: proofToHash(Gamma), proof: concat([Gamma, c, toScalar(s)]) }
}

/**
 * Section 5.3; gives the output, or `undefined` for a false proof. It is stricter than the RFC in
 * one way: the key and Gamma must lie in the prime-order subgroup, as honest ones always do.
 */
export function verifyVrf(Y: Uint8Array, alpha: Uint8Array, proof: Uint8Array): Uint8Array | undefined {
  if (Y.length !== KEY_BYTES || proof.length !== PROOF_BYTES) return undefined
  const Gamma = proof.subarray(0, POINT_BYTES)
  const c = proof.subarray(POINT_BYTES, POINT_BYTES + CHALLENGE_BYTES)
  const s = toInteger(proof.subarray(POINT_BYTES + CHALLENGE_BYTES))
  if (s >= GROUP_ORDER) return undefined
  try {
    const H = encodeToCurve(Y, alpha)
    const U = subtract(multiplyBase(s), multiply(toInteger(c), Y))
    const V = subtract(multiply(s, H), multiply(toInteger(c), Gamma))
    return equalBytes(challenge(Y, H, Gamma, U, V), c) ? proofToHash(Gamma) : undefined
  } catch {
    // libsodium refuses points that are off the curve, of small order or outside the subgroup.
    return undefined
  }
}

/** The output of a proof that has already been verified. */
export function outputOfProof(proof: Uint8Array): Uint8Array {
  return proofToHash(proof.subarray(0, POINT_BYTES))
}

/** Section 5.4.1.1: try and increment. */
function encodeToCurve(publicKey: Uint8Array, alpha: Uint8Array): Uint8Array {
  for (let counter = 0; ; counter++) {
    const candidate = suiteHash(Domain.encodeToCurve, publicKey, alpha, Uint8Array.of(counter))
    const point = candidate.subarray(0, POINT_BYTES)
    if (!isPoint(point)) continue
    const H = clearCofactor(point)
    if (!equalBytes(H, IDENTITY)) return H
  }
}

/** Section 5.4.3. */
function challenge(...points: Uint8Array[]): Uint8Array {
  return suiteHash(Domain.challenge, ...points).subarray(0, CHALLENGE_BYTES)
}

/** Section 5.2. */
function proofToHash(Gamma: Uint8Array): Uint8Array {
  return new Uint8Array(suiteHash(Domain.proofToHash, clearCofactor(Gamma)))
}

function suiteHash(domain: number, ...parts: Uint8Array[]): Uint8Array {
  return sha512(Uint8Array.of(SUITE, domain), ...parts, Uint8Array.of(0))
}

function sha512(...parts: Uint8Array[]): Uint8Array {
  return parts.reduce((state, part) => state.update(part), createHash('sha512')).digest()
}

/** Addition takes any point of the curve and encodes its result canonically. */
function isPoint(bytes: Uint8Array): boolean {
  try {
    return equalBytes(add(bytes, IDENTITY), bytes)
  } catch {
    return false
  }
}

function clearCofactor(point: Uint8Array): Uint8Array {
  const twice = add(point, point)
  const fourTimes = add(twice, twice)
  return add(fourTimes, fourTimes)
}

function add(p: Uint8Array, q: Uint8Array): Uint8Array {
  return newPoint((sum) => sodium.crypto_core_ed25519_add(sum, p, q))
}

function subtract(p: Uint8Array, q: Uint8Array): Uint8Array {
  return newPoint((difference) => sodium.crypto_core_ed25519_sub(difference, p, q))
}

function multiply(scalar: bigint, point: Uint8Array): Uint8Array {
  return newPoint((product) => sodium.crypto_scalarmult_ed25519_noclamp(product, toScalar(scalar), point))
}

function multiplyBase(scalar: bigint): Uint8Array {
  return newPoint((product) => sodium.crypto_scalarmult_ed25519_base_noclamp(product, toScalar(scalar)))
}

function newPoint(fill: (point: Uint8Array) => void): Uint8Array {
  const point = new Uint8Array(POINT_BYTES)
  fill(point)
  return point
}

function toInteger(littleEndian: Uint8Array): bigint {
  return BigInt(`0x${toHex(littleEndian.toReversed())}`)
}

function toScalar(integer: bigint): Uint8Array {
  return fromHex(integer.toString(16).padStart(64, '0')).toReversed()
}
