// Noise's primitives from libsodium. It works in place, and costs little by the call, which votes need.
import { randomBytes } from 'node:crypto'
import { type ICryptoInterface, pureJsCrypto } from '@chainsafe/libp2p-noise'
import sodium from 'sodium-native'
import { joinInto } from '../base/bytes.ts'

const KEY_BYTES = 32
const TAG_BYTES = 16

function keyPairFrom(privateKey: Uint8Array): { publicKey: Uint8Array; privateKey: Uint8Array } {
  const publicKey = new Uint8Array(KEY_BYTES)
  sodium.crypto_scalarmult_base(publicKey, privateKey)
  return { publicKey, privateKey }
}

export const noiseCrypto: ICryptoInterface = {
  ...pureJsCrypto,

  generateX25519KeyPair: () => keyPairFrom(randomBytes(KEY_BYTES)),
  generateX25519KeyPairFromSeed: keyPairFrom,

  generateX25519SharedKey(privateKey, publicKey) {
    const shared = new Uint8Array(KEY_BYTES)
    sodium.crypto_scalarmult(shared, privateKey.subarray(), publicKey.subarray())
    return shared
  },

  chaCha20Poly1305Encrypt(plaintext, nonce, associated, key) {
    const sealed = Buffer.allocUnsafe(plaintext.byteLength + TAG_BYTES)
    const parts = plaintext instanceof Uint8Array ? [plaintext] : [...plaintext]
    const text = parts.length === 1 ? plaintext.subarray() : sealed.subarray(0, joinInto(sealed, parts))
    sodium.crypto_aead_chacha20poly1305_ietf_encrypt(sealed, text, associated, null, nonce, key)
    return sealed
  },

  /** `room` holds the ciphertext without its tag, and may be overwritten. */
  chaCha20Poly1305Decrypt(sealed, nonce, associated, key, room) {
    const length = sealed.byteLength - TAG_BYTES
    const tag = sealed.subarray(length)
    const text = room ?? Uint8Array.from(sealed.subarray(0, length))
    sodium.crypto_aead_chacha20poly1305_ietf_decrypt_detached(text, null, text, tag, associated, nonce, key)
    return text
  },
}
