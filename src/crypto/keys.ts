import { randomBytes } from 'node:crypto'
import sodium from 'sodium-native'

export const KEY_BYTES = 32

/** An Ed25519 key pair. The public key is a peer's name on the ledger, and yields its libp2p id. */
export interface KeyPair {
  readonly publicKey: Uint8Array
  /** The seed, then the public key. */
  readonly secretKey: Uint8Array
}

export function keyPairFromSeed(seed: Uint8Array = randomBytes(KEY_BYTES)): KeyPair {
  const pair = { publicKey: new Uint8Array(KEY_BYTES), secretKey: new Uint8Array(2 * KEY_BYTES) }
  sodium.crypto_sign_seed_keypair(pair.publicKey, pair.secretKey, seed)
  return pair
}

export function seedOf(keys: KeyPair): Uint8Array {
  return keys.secretKey.subarray(0, KEY_BYTES)
}
