// The published types take only Buffers; the library takes any Uint8Array.
declare module 'sodium-native' {
  type Bytes = Uint8Array
  const sodium: {
    crypto_generichash_batch(digest: Bytes, parts: readonly Bytes[]): void
    crypto_sign_seed_keypair(publicKey: Bytes, secretKey: Bytes, seed: Bytes): void
    crypto_sign_detached(signature: Bytes, message: Bytes, secretKey: Bytes): void
    crypto_sign_verify_detached(signature: Bytes, message: Bytes, publicKey: Bytes): boolean
    crypto_core_ed25519_add(sum: Bytes, p: Bytes, q: Bytes): void
    crypto_core_ed25519_sub(difference: Bytes, p: Bytes, q: Bytes): void
    crypto_scalarmult_ed25519_noclamp(product: Bytes, scalar: Bytes, point: Bytes): void
    crypto_scalarmult_ed25519_base_noclamp(product: Bytes, scalar: Bytes): void
  }
  export default sodium
}
