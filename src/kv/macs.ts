import { timingSafeEqual } from 'node:crypto'
import { hash, hashFor } from '../crypto/hash.ts'
import { type Store, Version } from '../generated/kv.ts'

export const MAC_BYTES = 16

/** What one server shares with the writers. A generation's id is a hash over its bucket too. */
export interface GroupKey {
  generation: Uint8Array
  key: Uint8Array
}

/** BLAKE2b needs no HMAC construction. All parts but the last must have a fixed length. */
export function mac(purpose: string, key: Uint8Array, ...parts: Uint8Array[]): Uint8Array {
  return hashFor(purpose, key, ...parts).subarray(0, MAC_BYTES)
}

export function isSameMac(given: Uint8Array, expected: Uint8Array): boolean {
  return given.length === expected.length && timingSafeEqual(given, expected)
}

/** One server's entry in a vector of MACs or checksums. */
export function entryOf(vector: Uint8Array, server: number, entryBytes: number): Uint8Array {
  return vector.subarray(server * entryBytes, (server + 1) * entryBytes)
}

export function candidateMac(
  { key, generation }: GroupKey,
  register: Uint8Array,
  stamp: Uint8Array,
  proofHash: Uint8Array,
): Uint8Array {
  return mac('kv-candidate', key, generation, register, proofHash, stamp)
}

/** It covers the fragment through the version's checksums. */
export function storeMac(
  { key, generation }: GroupKey,
  { register, label }: Pick<Store, 'register' | 'label'>,
  version: Version,
): Uint8Array {
  return mac('kv-store', key, generation, register, hash(label), Version.encode(version))
}

/** Showing it to a server seals the generation there. */
export function moverPass({ key, generation }: GroupKey): Uint8Array {
  return mac('kv-mover', key, generation)
}
