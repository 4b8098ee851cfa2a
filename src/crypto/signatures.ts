import sodium from 'sodium-native'
import { concat } from '../base/bytes.ts'
import { hashFor, purposeTag } from './hash.ts'
import { KEY_BYTES, type KeyPair, seedOf } from './keys.ts'
import { type Draw, proveVrf, verifyVrf } from './vrf.ts'

const SIGNATURE_BYTES = 64

/** Checks signatures and VRF proofs, each bound to a purpose and to one network. */
export class Verifier {
  readonly networkId: Uint8Array

  constructor(networkId: Uint8Array) {
    this.networkId = networkId
  }

  verify(publicKey: Uint8Array, purpose: string, message: Uint8Array, signature: Uint8Array): boolean {
    return (
      publicKey.length === KEY_BYTES &&
      signature.length === SIGNATURE_BYTES &&
      sodium.crypto_sign_verify_detached(signature, this.bind(purpose, message), publicKey)
    )
  }

  /** The VRF output that `proof` shows, or `undefined` if it is false. */
  verifyDraw(
    publicKey: Uint8Array,
    purpose: string,
    input: Uint8Array,
    proof: Uint8Array,
  ): Uint8Array | undefined {
    return verifyVrf(publicKey, this.bind(purpose, input), proof)
  }

  // One key serves both uses. That is safe as long as it never signs a bare 32-byte string, which
  // could share a nonce with a VRF proof; the tag and the network id make every message longer.
  bind(purpose: string, message: Uint8Array): Uint8Array {
    return concat([purposeTag(purpose), this.networkId, message])
  }
}

export class Signer extends Verifier {
  readonly publicKey: Uint8Array
  readonly keys: KeyPair

  constructor(keys: KeyPair, networkId: Uint8Array) {
    super(networkId)
    this.publicKey = keys.publicKey
    this.keys = keys
  }

  sign(purpose: string, message: Uint8Array): Uint8Array {
    const signature = new Uint8Array(SIGNATURE_BYTES)
    sodium.crypto_sign_detached(signature, this.bind(purpose, message), this.keys.secretKey)
    return signature
  }

  /** 32 bytes that only this peer can derive, and that are the same for the same purpose and input. */
  secretFor(purpose: string, input: Uint8Array): Uint8Array {
    return hashFor('secret', seedOf(this.keys), this.bind(purpose, input))
  }

  /** A random value that the signer cannot choose and others cannot foresee. */
  draw(purpose: string, input: Uint8Array): Draw {
    return proveVrf(this.keys, this.bind(purpose, input))
  }
}
