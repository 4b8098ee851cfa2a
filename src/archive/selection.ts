// Selection proofs: a peer's VRF output for a chunk, which anyone can check and nobody can choose.
import { asBuffer, toBase64Url } from '../base/bytes.ts'
import { Recent } from '../base/recent.ts'
import { hash } from '../crypto/hash.ts'
import type { Signer, Verifier } from '../crypto/signatures.ts'

export const PROOF_BYTES = 80
/** So many are made or checked before other work gets a turn. */
export const PROOFS_PER_TURN = 32
const PURPOSE = 'archive-selection'
const LUCK_BYTES = 6

/** Checking is a pure function, and costs half a millisecond, so a process remembers its results. */
const verified = new Recent<string, number>(65_536)

export function proveSelection(signer: Signer, chunk: Uint8Array): Uint8Array {
  return signer.draw(PURPOSE, chunk).proof
}

/** Uniform in (0, 1), or `undefined` unless this peer made the proof for this chunk. */
export function luckOf(
  verifier: Verifier,
  peer: Uint8Array,
  chunk: Uint8Array,
  proof: Uint8Array,
): number | undefined {
  const key = toBase64Url(hash(verifier.networkId, peer, chunk, proof))
  const known = verified.get(key)
  if (known !== undefined) return known
  const output = verifier.verifyDraw(peer, PURPOSE, chunk, proof)
  if (output === undefined) return undefined
  const luck = (asBuffer(output).readUIntBE(0, LUCK_BYTES) + 0.5) / 2 ** (8 * LUCK_BYTES)
  verified.set(key, luck)
  return luck
}
