import { hash } from '../base/blake2b.ts'
import { utf8 } from '../base/bytes.ts'

export { hash, HASH_BYTES } from '../base/blake2b.ts'

/** Keeps each use of a hash or a key apart from every other, and from later versions of itself. */
export function purposeTag(purpose: string): Uint8Array {
  return utf8(`holdfast/1/${purpose}\0`)
}

/** All parts but the last must have a fixed length. */
export function hashFor(purpose: string, ...parts: Uint8Array[]): Uint8Array {
  return hash(purposeTag(purpose), ...parts)
}
