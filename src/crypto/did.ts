import { fromString as fromText } from 'uint8arrays/from-string'
import { toString as toText } from 'uint8arrays/to-string'
import { ensure } from '../base/errors.ts'
import { cleanPasted } from '../base/pasted.ts'

const PREFIX = 'did:key:z'
// The multicodec of an Ed25519 public key.
const ED25519 = [0xed, 0x01]

export function didOf(publicKey: Uint8Array): string {
  return PREFIX + toText(Uint8Array.of(...ED25519, ...publicKey), 'base58btc')
}

/** The public key that a pasted DID names. */
export function parseDid(text: string): Uint8Array {
  const did = cleanPasted(text)
  const refusal = `"${did.slice(0, 80)}" is no Ed25519 did:key; use a peer's \`did\`, which starts with did:key:z6Mk`
  ensure(/^did:key:z[1-9A-HJ-NP-Za-km-z]{47}$/.test(did), 'INVALID_ID', refusal)
  const key = fromText(did.slice(PREFIX.length), 'base58btc').slice(ED25519.length)
  ensure(didOf(key) === did, 'INVALID_ID', refusal)
  return key
}
