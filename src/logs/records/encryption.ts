// A body is a libsodium secret box. Its key goes to each consumer in a sealed box, under the X25519
// form of the key that the consumer's DID names.
import { randomBytes } from 'node:crypto'
import sodium from 'sodium-native'
import { concat, equalBytes, toHex } from '../../base/bytes.ts'
import { HoldfastError } from '../../base/errors.ts'
import { Recent } from '../../base/recent.ts'
import { didOf } from '../../crypto/did.ts'
import { KEY_BYTES, type KeyPair } from '../../crypto/keys.ts'
import type { Transaction } from '../../generated/log.ts'
import { transactionId } from '../ids.ts'

type Bytes = Uint8Array

export const MAC_BYTES = 16
const SEALED_KEY_BYTES = 2 * KEY_BYTES + MAC_BYTES
const NONCE_PADDING = new Uint8Array(8)

type Position = Pick<Transaction, 'stream' | 'nonce'>

function nonceOf({ stream, nonce }: Position): Bytes {
  return concat([transactionId(stream, nonce), NONCE_PADDING])
}

function boxKeyOf(publicKey: Bytes): Bytes {
  const converted = new Uint8Array(KEY_BYTES)
  try {
    sodium.crypto_sign_ed25519_pk_to_curve25519(converted, publicKey)
  } catch (cause) {
    throw new HoldfastError('INVALID_ID', `${didOf(publicKey)} names no key; check it for a typo`, { cause })
  }
  return converted
}

/** One set of consumers, and the key that a producer shares with them. */
export class Audience {
  readonly consumers: Transaction.Consumer[]
  readonly #key = randomBytes(KEY_BYTES)

  constructor(keys: readonly Bytes[]) {
    this.consumers = keys.map((key) => {
      const sealedKey = new Uint8Array(SEALED_KEY_BYTES)
      sodium.crypto_box_seal(sealedKey, this.#key, boxKeyOf(key))
      return { key, sealedKey }
    })
  }

  /** A position must be used once. */
  encrypt(plain: Bytes, position: Position): Bytes {
    const box = Buffer.allocUnsafe(plain.length + MAC_BYTES)
    sodium.crypto_secretbox_easy(box, plain, nonceOf(position), this.#key)
    return box
  }
}

/** Opens the bodies that are addressed to one peer. */
export class Decrypter {
  readonly #self: Bytes
  readonly #publicKey: Bytes
  readonly #secretKey = new Uint8Array(KEY_BYTES)
  readonly #bodyKeys = new Recent<string, Bytes>(256)

  constructor({ publicKey, secretKey }: KeyPair) {
    this.#self = publicKey
    this.#publicKey = boxKeyOf(publicKey)
    sodium.crypto_sign_ed25519_sk_to_curve25519(this.#secretKey, secretKey)
  }

  isConsumerOf(transaction: Transaction): boolean {
    return this.#sealedKeyIn(transaction) !== undefined
  }

  /** Gives `undefined` for a body that is not for this peer, or is not what its producer says. */
  decrypt(transaction: Transaction): Bytes | undefined {
    const { body } = transaction
    const key = this.#open(this.#sealedKeyIn(transaction))
    if (key === undefined || body.length < MAC_BYTES) return undefined
    const plain = Buffer.allocUnsafe(body.length - MAC_BYTES)
    return sodium.crypto_secretbox_open_easy(plain, body, nonceOf(transaction), key) ? plain : undefined
  }

  #sealedKeyIn({ consumers }: Transaction): Bytes | undefined {
    return consumers.find(({ key }) => equalBytes(key, this.#self))?.sealedKey
  }

  #open(sealedKey: Bytes | undefined): Bytes | undefined {
    if (sealedKey?.length !== SEALED_KEY_BYTES) return undefined
    let key = this.#bodyKeys.get(toHex(sealedKey))
    if (key === undefined) {
      key = new Uint8Array(KEY_BYTES)
      if (!sodium.crypto_box_seal_open(key, sealedKey, this.#publicKey, this.#secretKey)) return undefined
      this.#bodyKeys.set(toHex(sealedKey), key)
    }
    return key
  }
}
