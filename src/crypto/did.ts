import { toString as toText } from 'uint8arrays/to-string'

export function didOf(publicKey: Uint8Array): string {
  // 0xed 0x01 is the multicodec of an Ed25519 public key.
  return `did:key:z${toText(Uint8Array.of(0xed, 0x01, ...publicKey), 'base58btc')}`
}
