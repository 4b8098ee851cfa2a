// The published types take only Buffers; the library takes any Uint8Array.
declare module 'sodium-native' {
  type Bytes = Uint8Array
  const sodium: {
    crypto_generichash(digest: Bytes, input: Bytes): void
    crypto_generichash_batch(digest: Bytes, parts: readonly Bytes[]): void
    crypto_sign_seed_keypair(publicKey: Bytes, secretKey: Bytes, seed: Bytes): void
    crypto_sign_detached(signature: Bytes, message: Bytes, secretKey: Bytes): void
    crypto_sign_verify_detached(signature: Bytes, message: Bytes, publicKey: Bytes): boolean
    crypto_sign_ed25519_pk_to_curve25519(converted: Bytes, publicKey: Bytes): void
    crypto_sign_ed25519_sk_to_curve25519(converted: Bytes, secretKey: Bytes): void
    crypto_box_seal(box: Bytes, message: Bytes, publicKey: Bytes): void
    crypto_box_seal_open(message: Bytes, box: Bytes, publicKey: Bytes, secretKey: Bytes): boolean
    crypto_secretbox_easy(box: Bytes, message: Bytes, nonce: Bytes, key: Bytes): void
    crypto_secretbox_open_easy(message: Bytes, box: Bytes, nonce: Bytes, key: Bytes): boolean
    crypto_stream_chacha20_ietf(stream: Bytes, nonce: Bytes, key: Bytes): void
    crypto_scalarmult(product: Bytes, scalar: Bytes, point: Bytes): void
    crypto_scalarmult_base(product: Bytes, scalar: Bytes): void
    crypto_aead_chacha20poly1305_ietf_encrypt(
      sealed: Bytes,
      text: Bytes,
      associated: Bytes,
      unused: null,
      nonce: Bytes,
      key: Bytes,
    ): void
    crypto_aead_chacha20poly1305_ietf_decrypt_detached(
      text: Bytes,
      unused: null,
      ciphertext: Bytes,
      tag: Bytes,
      associated: Bytes,
      nonce: Bytes,
      key: Bytes,
    ): void
    crypto_core_ed25519_add(sum: Bytes, p: Bytes, q: Bytes): void
    crypto_core_ed25519_sub(difference: Bytes, p: Bytes, q: Bytes): void
    crypto_scalarmult_ed25519_noclamp(product: Bytes, scalar: Bytes, point: Bytes): void
    crypto_scalarmult_ed25519_base_noclamp(product: Bytes, scalar: Bytes): void
  }
  export default sodium
}
