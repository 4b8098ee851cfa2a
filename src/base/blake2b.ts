import sodium from 'sodium-native'
import { joinInto } from './bytes.ts'

export const HASH_BYTES = 32

// An array that native code has seen gets a buffer of its own, which costs more than a short hash.
const shortInput = new Uint8Array(512)
const output = new Uint8Array(HASH_BYTES)

/** BLAKE2b-256 of the parts, joined. */
export function hash(...parts: Uint8Array[]): Uint8Array {
  const length = parts.reduce((total, part) => total + part.length, 0)
  if (length > shortInput.length) sodium.crypto_generichash_batch(output, parts)
  else sodium.crypto_generichash(output, shortInput.subarray(0, joinInto(shortInput, parts)))
  return output.slice()
}
