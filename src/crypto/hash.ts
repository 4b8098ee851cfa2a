import sodium from 'sodium-native'
import { utf8 } from '../base/bytes.ts'

export const HASH_BYTES = 32

/** BLAKE2b-256 of the parts, joined. */
export function hash(...parts: Uint8Array[]): Uint8Array {
  const digest = new Uint8Array(HASH_BYTES)
  sodium.crypto_generichash_batch(digest, parts)
  return digest
}

/** Keeps each use of a hash or a key apart from every other, and from later versions of itself. */
export function purposeTag(purpose: string): Uint8Array {
  return utf8(`holdfast/1/${purpose}\0`)
}

/** All parts but the last must have a fixed length. */
export function hashFor(purpose: string, ...parts: Uint8Array[]): Uint8Array {
  return hash(purposeTag(purpose), ...parts)
}
