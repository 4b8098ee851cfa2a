// What servers must not see: the names of keys, and their values.
import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto'
import { asBuffer, asPlainBytes, concat, equalBytes, utf8 } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { hashFor } from '../../crypto/hash.ts'

const SALT_BYTES = 16
const TAG_BYTES = 16
const NAME_BLOCK_BYTES = 32
/** No UTF-8 text has this byte. */
const PADDING = 0xff
/** Each key encrypts one message only. */
const NONCE = new Uint8Array(12)

export class Cipher {
  readonly #readKey: Uint8Array

  constructor(readKey: Uint8Array) {
    this.#readKey = readKey
  }

  registerOf(name: string): Uint8Array {
    return hashFor('kv-register', this.#readKey, utf8(name))
  }

  /** The same for the same name. It shows the name's length only to the next 32 bytes. */
  labelOf(name: string): Uint8Array {
    const bytes = utf8(name)
    const padded = Buffer.alloc(NAME_BLOCK_BYTES * Math.ceil(bytes.length / NAME_BLOCK_BYTES), PADDING)
    padded.set(bytes)
    return concat(encrypt(hashFor('kv-label', this.#readKey, this.registerOf(name)), padded))
  }

  /** Gives `undefined` unless the label is the one that belongs to the register. */
  nameOf(register: Uint8Array, label: Uint8Array): string | undefined {
    const padded = decrypt(hashFor('kv-label', this.#readKey, register), label)
    if (padded === undefined) return undefined
    const end = padded.indexOf(PADDING)
    const name = asBuffer(padded).toString('utf8', 0, end < 0 ? padded.length : end)
    // A reader could encrypt any bytes, so only the one spelling that a writer makes will do.
    return equalBytes(this.registerOf(name), register) && equalBytes(this.labelOf(name), label)
      ? name
      : undefined
  }

  seal(register: Uint8Array, value: Uint8Array): Uint8Array {
    const salt = randomBytes(SALT_BYTES)
    return concat([salt, ...encrypt(hashFor('kv-value', this.#readKey, register, salt), value)])
  }

  unseal(register: Uint8Array, sealed: Uint8Array): Uint8Array {
    const key = hashFor('kv-value', this.#readKey, register, sealed.subarray(0, SALT_BYTES))
    const value = decrypt(key, sealed.subarray(SALT_BYTES))
    ensure(
      value !== undefined,
      'INCONSISTENT',
      "The value does not decrypt; too many of the bucket's servers lie",
    )
    return value
  }
}

function encrypt(key: Uint8Array, plain: Uint8Array): Uint8Array[] {
  const cipher = createCipheriv('aes-256-gcm', key, NONCE)
  return [cipher.update(plain), cipher.final(), cipher.getAuthTag()]
}

function decrypt(key: Uint8Array, sealed: Uint8Array): Uint8Array | undefined {
  if (sealed.length < TAG_BYTES) return undefined
  const decipher = createDecipheriv('aes-256-gcm', key, NONCE).setAuthTag(sealed.subarray(-TAG_BYTES))
  const plain = decipher.update(sealed.subarray(0, -TAG_BYTES))
  try {
    decipher.final()
    return asPlainBytes(plain)
  } catch {
    return undefined
  }
}
